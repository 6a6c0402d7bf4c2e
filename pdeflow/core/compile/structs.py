"""`Struct`: a C struct that keeps alive whatever its pointers lead to."""

import ctypes

import numpy as np


def address_of(array: np.ndarray) -> int:
    """Return the address of an array's first entry. The array must have no gaps."""
    try:
        # This takes a quarter of the time of NumPy's way, which counts in the run of a small model.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # the array is read-only or empty, or it has gaps
        assert array.flags.c_contiguous
        return int(array.ctypes.data)


class Struct[S: ctypes.Structure]:
    """An instance of a ctypes structure, or one entry of an array of them.

    Args:
        instance: The memory of the struct.
        members: Its first values; see `set`.

    Attributes:
        instance: The struct itself, in which numbers can be read and set directly.
        address: Where it lies.
    """

    def __init__(self, instance: S, **members: object) -> None:
        self.instance = instance
        self._targets: dict[str, object] = {}
        self.address = ctypes.addressof(instance)
        self.set(**members)

    def set(self, **members: object) -> None:
        """Set some members to numbers, or point them to arrays or to objects with an `address`."""
        self._targets.update(members)
        for name, value in members.items():
            if isinstance(value, np.ndarray):
                setattr(self.instance, name, address_of(value))
            else:
                setattr(self.instance, name, getattr(value, "address", value))
