"""Tells the shape of an element from Abaqus's name for its type.

A name is a family, a number and some suffixes, as in DC3D10 or CPE8RH. The number mostly counts the
nodes. The suffixes choose the integration or further unknowns, and do not change the geometry.
"""

import re
from enum import Enum, auto
from typing import NamedTuple


class Family(Enum):
    """What an element models, which decides how its faces are named."""

    CONTINUUM = auto()
    SHELL = auto()
    TRUSS = auto()
    BEAM = auto()
    DISCRETE = auto()  # Masses, springs and connectors, which fill no space.


class ElementKind(NamedTuple):
    """The family of an element, and meshio's name for its type, which a discrete one lacks."""

    family: Family
    element_type: str


_SOLIDS = {
    4: "tetra",
    5: "pyramid",
    6: "wedge",
    8: "hexahedron",
    10: "tetra10",
    15: "wedge15",
    20: "hexahedron20",
    27: "hexahedron27",
}
_SURFACES = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_LINES_BY_NODES = {2: "line", 3: "line3"}
# A cubic beam has two nodes, with the slopes as further unknowns.
_LINES_BY_ORDER = {1: "line", 2: "line3", 3: "line"}

# The beginnings of the names in each family, and the type that each number then stands for.
_FAMILIES = (
    ("(C|DC|DCC|AC|EMC|EC|FC|Q|QEC)3D|SC|CSS", Family.CONTINUUM, _SOLIDS),
    ("F3D", Family.CONTINUUM, {6: "wedge", 8: "hexahedron"}),
    ("CPS|CPEG?|CG?AX|(DCC?|AC)(2D|AX)|EMC2D|WARP2D", Family.CONTINUUM, _SURFACES),
    ("S|DS|STRI|M3D|SFM3D|R3D", Family.SHELL, _SURFACES),
    ("T[23]D|(DCC?|AC)1D|DCCAX|R2D|RB[23]D|RAX", Family.TRUSS, _LINES_BY_NODES),
    ("(B|PIPE)[23]|D?SAX|MG?AX|SFMG?AX", Family.BEAM, _LINES_BY_ORDER),
)

# Thin shells end in a 5, for their number of unknowns at a node.
_NUMBER_AND_SUFFIXES = "(?P<number>[12][0-9]|[0-9])[A-Z]*5?"

_DISCRETE = re.compile(
    r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT)[12A]|(CONN|DCOUP|JOINT)[23]D\d?|JOINTC|D?GAP[A-Z]*|D"
)


def element_kind(name: str) -> ElementKind | None:
    """Return what a type's name stands for, or None if it is not known."""
    name = name.upper()
    if _DISCRETE.fullmatch(name):
        return ElementKind(Family.DISCRETE, "")
    for beginning, family, types in _FAMILIES:
        parts = re.fullmatch(f"(?:{beginning}){_NUMBER_AND_SUFFIXES}", name)
        if parts and int(parts["number"]) in types:
            return ElementKind(family, types[int(parts["number"])])
    return None
