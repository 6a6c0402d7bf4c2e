"""`Struct`: a C struct that keeps alive whatever its pointers lead to."""

import ctypes

import numpy as np


def address_of(array: np.ndarray) -> int:
    """Return the address of an array's first entry. The array must have no gaps."""
    assert array.flags.c_contiguous
    return int(array.ctypes.data)


class Struct:
    """An instance of a ctypes structure, or one entry of an array of them.

    Args:
        instance: The memory of the struct.
        members: Its first values; see `set`.
    """

    def __init__(self, instance: ctypes.Structure, **members: object) -> None:
        self._instance = instance
        self._targets: dict[str, object] = {}
        self.address = ctypes.addressof(instance)
        self.set(**members)

    def set(self, **members: object) -> None:
        """Set some members to numbers, or point them to arrays or to objects with an `address`."""
        for name, value in members.items():
            self._targets[name] = value
            if isinstance(value, np.ndarray):
                setattr(self._instance, name, address_of(value))
            else:
                setattr(self._instance, name, getattr(value, "address", value))
