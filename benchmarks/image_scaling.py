"""How time and memory grow with an image's pixels, on the CCL21 model.

    python benchmarks/image_scaling.py

Each size runs in processes of its own, and the least time counts. Memory is the growth of the peak
beyond that of a run on a tiny image, which loads every module and kernel.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

from memory import peak_mib

SIDES = (100, 316, 1000)
REPEATS = 5
STEPS = ("read_image", "Observation", "value and gradient")


def write_image(folder: str, side: int) -> Path:
    path = Path(folder, f"{side}.tif")
    tifffile.imwrite(path, np.random.default_rng(0).integers(1000, 3000, (side, side), np.uint16))
    return path


def measure(tiny: str, path: str) -> None:
    from mpi4py import MPI

    import ufl
    from dolfinx import fem

    import pdeflow as pf
    from pdeflow.examples import ccl21

    tissue = pf.read_mesh(ccl21.VESSEL, MPI.COMM_WORLD)
    V = fem.functionspace(tissue.mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    D, alpha, s0, b, sigma = (
        pf.Parameter(tissue.mesh, name, value, log=True) for name, value in ccl21.SIMULATED.items()
    )
    F = (D * ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx - alpha * v * tissue.dx("vessel")
    intensity, noise = b + s0 * u / (1 + u), pf.LogNormal(sigma)

    def run(file: str) -> np.ndarray:
        with tifffile.TiffFile(file) as tiff:
            size = np.array([100, 80]) / tiff.pages.first.imagewidth
        clock = [time.perf_counter()]
        image = pf.read_image(file, pixel_size=size)
        pixels, data = pf.Pixels(image.centres, image.size), image.values / 65535
        clock.append(time.perf_counter())
        problem = pf.Problem(
            pf.Observation(pf.Steady(F, u), intensity, pixels, data=data, noise=noise)
        )
        clock.append(time.perf_counter())
        problem.value({"D": 50.0})
        problem.gradient({"D": 50.0})
        return np.diff([*clock, time.perf_counter()])

    run(tiny)
    before = peak_mib()
    seconds = run(path)
    print(json.dumps([*seconds, seconds.sum(), peak_mib() - before, peak_mib()]))


def main() -> None:
    names = [*(f"{step}, s" for step in STEPS), "all, s", "added memory, MB", "peak memory, MB"]
    print(f"| pixels | {' | '.join(names)} |\n|{'---|' * (len(names) + 1)}")
    with tempfile.TemporaryDirectory() as folder:
        tiny, last = write_image(folder, 8), None
        for side in SIDES:
            command = [sys.executable, __file__, tiny, write_image(folder, side)]
            runs = [json.loads(subprocess.check_output(command)) for _ in range(REPEATS)]
            best = np.min(runs, axis=0)
            cells = [f"{value:.3g}" for value in best]
            if last is not None:
                ratios = best / np.maximum(last, 1e-9)
                cells = [f"{c} ({r:.1f} x)" for c, r in zip(cells, ratios, strict=True)]
            print(f"| {side**2:,} | {' | '.join(cells)} |", flush=True)
            last = best


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
