"""The time to read a .msh file with 200 groups, beside the same mesh with none.

    python benchmarks/mesh_groups.py [--cpu]

Gmsh meshes 100 squares in a grid. Each square is a group of cells, and its outline is a group of
facets, so neighbouring outlines overlap. Each time is the least of several reads.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import pdeflow as pf

REPEATS = 3
LARGEST_RATIO = 2
NAMES = ("plain", "grouped")
FORMATS = [(version, encoding) for version in ("2.2", "4.1") for encoding in ("text", "binary")]

# Gmsh brings a PETSc of its own, so it runs in another process.
WRITE = """
import gmsh

def write(name):
    for version in (2.2, 4.1):
        for is_binary, encoding in enumerate(("text", "binary")):
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", is_binary)
            gmsh.write(f"{name}-{version}-{encoding}.msh")

gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
for square in range(100):
    gmsh.model.occ.addRectangle(square % 10, square // 10, 0, 1, 1)
gmsh.model.occ.removeAllDuplicates()
gmsh.model.occ.synchronize()
for _, curve in gmsh.model.getEntities(1):
    gmsh.model.mesh.setTransfiniteCurve(curve, 51)
for _, surface in gmsh.model.getEntities(2):
    gmsh.model.mesh.setTransfiniteSurface(surface)
gmsh.model.mesh.generate(2)
write("plain")
for _, surface in gmsh.model.getEntities(2):
    outline = [curve for _, curve in gmsh.model.getBoundary([(2, surface)], oriented=False)]
    gmsh.model.addPhysicalGroup(2, [surface], name=f"square {surface}")
    gmsh.model.addPhysicalGroup(1, outline, name=f"outline {surface}")
write("grouped")
"""


def seconds_to_read(file: Path, clock: Callable[[], float]) -> float:
    began = clock()
    pf.read_mesh(file, MPI.COMM_SELF)
    return clock() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="count CPU time, for a busy machine")
    clock = time.process_time if parser.parse_args().cpu else time.perf_counter

    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-c", WRITE], cwd=folder, check=True)
        sample = pf.read_mesh(Path(folder, "grouped-4.1-binary.msh"), MPI.COMM_SELF)
        cell_count = sample.mesh.topology.index_map(2).size_global
        print(f"{cell_count:,} triangles, {len(sample.cells('square 1')):,} in each cell group\n")
        print("| format | no groups | 200 groups | ratio |\n|---|---|---|---|")
        ratios = []
        for version, encoding in FORMATS:
            files = [Path(folder, f"{name}-{version}-{encoding}.msh") for name in NAMES]
            # The two files take turns, so that a change in the machine's load affects both.
            rounds = [[seconds_to_read(file, clock) for file in files] for _ in range(REPEATS)]
            plain, grouped = map(min, zip(*rounds, strict=True))
            ratios.append(grouped / plain)
            print(f"| {version}, {encoding} | {plain:.2f} s | {grouped:.2f} s | {ratios[-1]:.2f} |")
    if max(ratios) > LARGEST_RATIO:
        sys.exit(f"the groups multiply the time by more than {LARGEST_RATIO}")


if __name__ == "__main__":
    main()
