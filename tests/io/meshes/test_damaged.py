"""Damaged files give a mesh or an InputError, under a cap on time and memory.

For a longer run, execute this file in an empty folder, with a seed and a number of trials. After a
failure, the folder holds the damaged file.
"""

import collections
import gzip
import json
import random
import re
import resource
import signal
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import psutil
from dolfinx import io, mesh

import pdeflow as pf
from pdeflow.errors import ProblemWarning
from pdeflow.io.meshes.description import describe_mesh

from harness import python, succeeded

TRIALS = 2500
HEADROOM = 256 * 2**20
SECONDS_PER_FILE = 5
ODD_NUMBERS = [
    *(b"%d" % number for number in (-1, 0, 1, 2, 3, 4, 5, 9, 27, 49_000_000, 2**31, 2**63)),
    *(b"nan", b"inf", b"1e40", b"1e999", b"1e-320", b"9" * 400, b"", b"0.5"),
]

ABAQUS = """*Part, name=P
*System
1, 0, 0, 2, 0, 0
1, 1, 0
*Node, nset=N, input=nodes.txt
*Element, type=DC3D4, elset=E
1, 1, 2, 3, 4
2, 2, 3, 4, 5
*Nset, nset=Base, generate
1, 3, 1
*Surface, name=Skin
E,
*End Part
*Instance, name=A, part=P
*End Instance
*Instance, name=B, part=P
5, 0, 0
0, 0, 0, 0, 0, 1, 30
*End Instance
*Elset, elset=Both
A.E, B.1
*Nset, nset=Of, elset=Both
*Surface, name=Top
Both, S2
*Surface, name=Rest, combine=difference
A.Skin, Top
*Surface, name=Points, type=node
B.Base, 1.
"""

SHELL = """*Node, system=C
1, 0, 0\n2, 2, 0\n3, 2, 90\n4, 1, 0\n5, 1.5, 45\n6, 1, 90, 0.1
*Element, type=STRI65, elset=E
1, 1, 2, 3, 4, 5, 6
*Element, type=B32, elset=Rim
2, 1, 4, 2
*Element, type=MASS, elset=M
3, 1
*Surface, name=S
E, E2
"""

COMSOL = """0 1\n2\n5 mesh1\n3 sel\n2\n3 obj\n3 obj
0 0 1\n4 Mesh # class\n2\n2\n6\n0\n0 0\n2 0\n4 0\n0 2\n2 2\n4 2\n2
3 edg\n2\n1\n0 3\n2\n1\n0 1\n1\n0\n1\n0 1
4 quad\n4\n2\n0 1 3 4\n1 2 4 5\n4\n0\n2\n1\n2\n0
0 0 1\n9 Selection\n0\n4 Wall\n5 mesh1\n1\n1\n0
"""

DOLFIN = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="4">
<vertex index="0" x="0" y="0"/>\n<vertex index="1" x="1" y="0"/>
<vertex index="2" x="0" y="1"/>\n<vertex index="3" x="1" y="1"/>
</vertices><cells size="2">
<triangle index="0" v0="0" v1="1" v2="3"/>\n<triangle index="1" v0="0" v1="2" v2="3"/>
</cells><domains><mesh_value_collection type="uint" dim="1" size="1">
<value cell_index="1" local_entity="2" value="3"/>
</mesh_value_collection></domains></mesh></dolfin>"""

GMSH_4 = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$PhysicalNames\n1\n2 4 "plate"\n$EndPhysicalNames
$Entities\n0 1 1 0\n1 0 0 0 1 0 0 1 5 0\n1 0 0 0 1 1 0 1 4 1 1\n$EndEntities
$Nodes\n1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n0 0 0\n1 0 0\n0 1 0\n1 1 0\n$EndNodes
$Elements\n2 3 1 3\n1 1 1 1\n1 1 2\n2 1 2 2\n2 1 2 4\n3 1 4 3\n$EndElements
"""


def dolfin_markers(dimension, count):
    entities = "".join(f'<entity index="{i}" value="{i % 3}"/>\n' for i in range(count))
    opening = f'<mesh_function type="uint" dim="{dimension}" size="{count}">'
    return f"<dolfin>{opening}\n{entities}</mesh_function></dolfin>"


def write_samples():
    """Writes sound files. Returns, for each sample, its mesh, its facets and its other files."""
    texts = {
        "parts.inp": ABAQUS,
        "nodes.txt": "1, 0, 0, 0\n2, 1, 0, 0\n3, 0, 1, 0\n4, 0, 0, 1\n5, 1, 1, 1\n",
        "shell.inp": SHELL,
        "strip.mphtxt": COMSOL,
        "old.xml": DOLFIN,
        "old_physical_region.xml": dolfin_markers(2, 2),
        "old_facet_region.xml": dolfin_markers(1, 5),
        "text4.msh": GMSH_4,
    }
    for name, text in texts.items():
        Path(name).write_text(text)
    Path("packed.msh.gz").write_bytes(gzip.compress(GMSH_4.encode(), mtime=0))

    points = np.array([(x, y, 0) for y in range(3) for x in range(3)], dtype=float)
    triangles = ("triangle6", [[0, 2, 8, 1, 5, 4], [0, 8, 6, 4, 7, 3]])
    lines = ("line3", [[0, 2, 1]])
    tags = {"gmsh:physical": [[1, 2], [3]], "gmsh:geometrical": [[1, 1], [1]]}
    curved = meshio.Mesh(points, [triangles, lines], cell_data=tags)
    curved.write("text2.msh", "gmsh22", binary=False)
    curved.write("binary2.msh", "gmsh22")
    curved.write("plain.vtu", compression=None)
    curved.write("zlib.vtu")
    meshio.Mesh(points, [triangles]).write("binary4.msh", "gmsh")
    meshio.Mesh(points, [lines], cell_data={"t": [[4]]}).write("lines.xdmf", data_format="XML")

    cube = mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1, mesh.CellType.hexahedron)
    cube.topology.create_connectivity(2, 3)
    with io.VTKFile(cube.comm, "cube.pvd", "w") as file:
        file.write_mesh(cube)
    with io.XDMFFile(cube.comm, "cube.xdmf", "w", io.XDMFFile.Encoding.ASCII) as file:
        file.write_mesh(cube)
        file.write_meshtags(mesh.meshtags(cube, 2, np.arange(2, dtype=np.int32), 4), cube.geometry)
    Path("pieces.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="plain.vtu"/>'
        '<Piece Source="zlib.vtu"/></PUnstructuredGrid></VTKFile>'
    )

    alone = ["shell.inp", "strip.mphtxt", "text2.msh", "text4.msh", "binary2.msh", "binary4.msh"]
    alone += ["packed.msh.gz", "plain.vtu", "zlib.vtu", "cube.xdmf", "cube_p0_000000.vtu"]
    return [
        *((name, None, []) for name in alone),
        ("parts.inp", None, ["parts.inp", "nodes.txt"]),
        ("old.xml", None, ["old_physical_region.xml", "old_facet_region.xml"]),
        ("cube.pvd", None, ["cube000000.pvtu"]),
        ("pieces.pvtu", None, ["plain.vtu"]),
        ("text2.msh", "lines.xdmf", ["lines.xdmf"]),
    ]


def damaged(data, rng):
    """Returns some bytes with one fault in a number, a line, a few bytes or the length."""
    numbers = list(re.finditer(rb"[\d.]+", data))
    lines = data.splitlines(keepends=True)
    start = rng.randrange(len(data) + 1)
    stop = start + rng.choice([1, 2, 4, 16])
    match rng.randrange(10):
        case 0:
            return data[:start]
        case 1:
            return data[:start] + data[stop:]
        case 2 if lines:
            del lines[rng.randrange(len(lines))]
            return b"".join(lines)
        case 3 if lines:
            lines.insert(rng.randrange(len(lines)), rng.choice(lines))
            return b"".join(lines)
        case 4 | 5 | 6 | 7 if numbers:
            number = rng.choice(numbers)
            return data[: number.start()] + rng.choice(ODD_NUMBERS) + data[number.end() :]
    byte = rng.choice([0, 1, 127, 255, rng.randrange(256)])
    return data[:start] + bytes([byte]) + data[start + 1 :]


def outcome(file, facets):
    """Returns "read", "warned" or "refused". Any other outcome is raised, or ends the process."""
    # Nothing handles this signal, so it also ends a loop in compiled code.
    signal.setitimer(signal.ITIMER_PROF, SECONDS_PER_FILE)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            grouped = pf.read_mesh(file, MPI.COMM_SELF, facets=facets)
        except pf.InputError as error:
            assert not isinstance(error.__cause__, MemoryError)
            result = "refused"
        else:
            assert np.isfinite(grouped.mesh.geometry.x).all()
            assert describe_mesh(file, facets)
            result = "warned" if any(w.category is ProblemWarning for w in raised) else "read"
    numerical = [str(each) for each in raised if each.category is RuntimeWarning]
    assert not numerical, numerical
    return result


def fuzz(seed, trials):
    """Reads damaged files, and counts the outcomes."""
    samples = write_samples()
    # This also loads every library before the cap is set.
    assert all(outcome(file, facets) != "refused" for file, facets, _ in samples)
    cap = psutil.Process().memory_info().vms + HEADROOM
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))

    rng = random.Random(seed)
    outcomes = collections.Counter()
    for trial in range(trials):
        file, facets, others = samples[trial % len(samples)]
        victim = Path(rng.choice([file, *others]))
        sound = victim.read_bytes()
        for _ in range(rng.choice([1, 1, 2, 3])):
            victim.write_bytes(damaged(victim.read_bytes(), rng))
        try:
            outcomes[outcome(file, facets)] += 1
        except Exception as error:
            error.add_note(f"in trial {trial}, with damage to {victim}")
            raise
        victim.write_bytes(sound)
    return outcomes


def test_damage_gives_a_mesh_or_an_input_error(tmp_path):
    outcomes = json.loads(succeeded(python(__file__, 0, TRIALS, cwd=tmp_path, timeout=120)))
    assert sum(outcomes.values()) == TRIALS
    # The damage must be mild enough to reach DOLFINx, and severe enough to matter.
    assert min(outcomes["read"], outcomes["refused"]) > TRIALS / 10


if __name__ == "__main__":
    print(json.dumps(fuzz(seed=int(sys.argv[1]), trials=int(sys.argv[2]))))
