"""AMICI's side of `amici_speed.py`, which runs it in an environment with pyPESTO and fides.

    python benchmarks/amici_peer.py PROBLEM.yaml

It compiles the problem, and then answers each line of JSON on its input with one on its output. A
request names a method of `Peer` and has its arguments. Points are dicts of values on the linear
scale, derivatives are by their natural logarithms, and times are those of the processor.
"""

import json
import logging
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import amici.sim.sundials as sundials
import fides
import numpy as np
import pypesto.optimize
import pypesto.petab

# None is the Fisher matrix itself. The last four work on the residuals.
HESSIANS = {
    "Fisher": lambda: None,
    "hybrid": fides.HybridFixed,
    "hybrid by fraction": fides.HybridFraction,
    "BFGS": fides.BFGS,
    "SR1": fides.SR1,
    "FX": fides.FX,
    "SSM": fides.SSM,
    "TSSM": fides.TSSM,
    "GNSBFGS": fides.GNSBFGS,
}

MAX_STEPS = 100_000


class Peer:
    def __init__(self, file: Path, folder: str) -> None:
        importer = pypesto.petab.PetabImporter.from_yaml(file, output_folder=folder)
        self._problem = importer.create_problem(verbose=False)
        self._objective = self._problem.objective
        free = self._problem.x_free_indices
        self._names = [self._problem.x_names[index] for index in free]
        if any(self._problem.x_scales[index] != "log10" for index in free):
            raise SystemExit("this benchmark takes only parameters on the scale log10")

    def _scaled(self, point: dict[str, float]) -> np.ndarray:
        scaled = np.log10([point[name] for name in self._names])
        return np.clip(scaled, self._problem.lb, self._problem.ub)

    def configure(
        self, relative: float, absolute: float, method: str, linear_solver: str, corrector: str
    ) -> dict:
        solver = self._objective.amici_solver
        solver.set_sensitivity_method(sundials.SensitivityMethod.forward)
        solver.set_max_steps(MAX_STEPS)
        solver.set_relative_tolerance(relative)
        solver.set_absolute_tolerance(absolute)
        solver.set_linear_multistep_method(sundials.LinearMultistepMethod[method])
        solver.set_stability_limit_flag(method == "BDF")  # with Adams, CVODES refuses it
        solver.set_linear_solver(sundials.LinearSolver[linear_solver])
        solver.set_internal_sensitivity_method(sundials.InternalSensitivityMethod[corrector])
        return {}

    def evaluate(self, points: list[dict[str, float]]) -> dict:
        """The value, the gradient and the Fisher matrix at each point, and the time of each."""
        objective = self._objective
        answers = {"values": [], "gradients": [], "matrices": [], "seconds": [], "inner": []}
        for point in points:
            scaled = self._scaled(point)
            order = [self._names.index(name) for name in point]
            began = time.process_time()
            value, gradient, matrix = objective(scaled, sensi_orders=(0, 1, 2))
            answers["seconds"].append(time.process_time() - began)
            answers["values"].append(float(value))
            answers["gradients"].append((gradient[order] / np.log(10)).tolist())
            answers["matrices"].append((matrix[np.ix_(order, order)] / np.log(10) ** 2).tolist())

            # The experiments still hold the parameters of that call.
            began = time.process_time()
            sundials.run_simulations(
                objective.amici_model, objective.amici_solver, objective.edatas
            )
            answers["inner"].append(time.process_time() - began)
        return answers

    def fit(self, start: dict[str, float], hessian: str, options: dict[str, float]) -> dict:
        """The end of one start, and its time."""
        update = HESSIANS[hessian]()
        self._objective.amici_model.set_add_sigma_residuals(bool(update and update.requires_resfun))
        optimizer = pypesto.optimize.FidesOptimizer(update, options, verbose=logging.CRITICAL)
        began = time.process_time()
        result = optimizer.minimize(
            self._problem,
            self._scaled(start),
            id="0",
            optimize_options=pypesto.optimize.OptimizeOptions(allow_failed_starts=True),
        )
        seconds = time.process_time() - began
        if result.x is None:
            return {"end": start, "seconds": seconds}
        end = 10 ** np.asarray(result.x)[self._problem.x_free_indices]
        return {"end": dict(zip(self._names, end.tolist(), strict=True)), "seconds": seconds}

    def versions(self) -> dict:
        return {name: sys.modules[name].__version__ for name in ("amici", "pypesto", "fides")}


def main() -> None:
    # AMICI builds a model with the programs that pip has put beside this Python.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # Whatever the libraries print must not get among the answers.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        peer = Peer(Path(sys.argv[1]), folder)
        for line in sys.stdin:
            request = json.loads(line)
            answer = getattr(peer, request.pop("request"))(**request)
            print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
