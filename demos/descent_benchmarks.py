# %% [markdown]
# # Four ODE benchmarks, by adjoint descent
#
# Tables 1 to 4 and the fit plots of Riahi and Al Qattan, and how fast each method converges. The
# paper gives no sampling, initial states or noise model, so those are pdeflow's own. With noise,
# compare an estimate with its standard error, not with the paper's row.
#
#     python demos/descent_benchmarks.py [--small] [--out FOLDER]

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import pdeflow as pf
from pdeflow.examples import competing_species, fitzhugh_nagumo, linear_system, van_der_pol

from common import figure_saver, settings

given = settings()
save = figure_saver(given.out)
examples = {
    "FitzHugh-Nagumo": fitzhugh_nagumo,
    "linear system": linear_system,
    "Van der Pol": van_der_pol,
    "competing species": competing_species,
}
if given.small:
    examples = {name: examples[name] for name in ("linear system", "Van der Pol")}
NOISE = [0.0, 0.01, 0.05, 0.1]

# %% [markdown]
# ## The tables and the fits
#
# Each fit starts from the best cell of a coarse grid, and goes on by conjugate gradients.

# %%
figure, axes = plt.subplots(
    len(examples), len(NOISE), figsize=(14, 2.7 * len(examples)), layout="constrained", sharey="row"
)
for number, ((title, example), row) in enumerate(zip(examples.items(), axes, strict=True), 1):
    fits = [
        pf.estimate(example.problem, example.METHOD, grid=example.GRID, settings={"noise": noise})
        for noise in NOISE
    ]
    print(f"\nTable {number}: {title}, as estimate (std. error)")
    print(f"{'':10}" + "".join(f"{name:>22}" for name in example.SIMULATED))
    print(f"{'truth':10}" + "".join(f"{value:>22g}" for value in example.SIMULATED.values()))
    for noise, fit, axis in zip(NOISE, fits, row, strict=True):
        cells = (f"{fit.values[name]:.6g} ({fit.stderr[name]:.1e})" for name in example.SIMULATED)
        print(
            f"{f'{noise:.0%} noise':10}", *(f"{cell:>21}" for cell in cells), fit.starts[0].status
        )
        [rows] = fit.observations
        for state, colour in enumerate(("C0", "C1")):
            axis.plot(rows["times"], rows["data"][:, state], ".", color=colour, alpha=0.4, ms=4)
            axis.plot(rows["times"], rows["prediction"][:, state], colour, label=f"state {state}")
        axis.set(title=f"{title}, {noise:.0%} noise", xlabel="t")
    print()
axes[0, 0].legend()
save(figure, "descent-fits")

# %% [markdown]
# ## Convergence
#
# Without noise the objective falls to zero. The linear rate is the mean factor by which one
# iteration shrinks it, over the later half of the run. Steepest descent is cut off.

# %%
most = 60 if given.small else 300
methods = {
    "fixed step": pf.SteepestDescent(step=0.02, backtracking=False, max_iterations=most),
    "backtracking": pf.SteepestDescent(max_iterations=most),
    **{f"CG, {beta}": pf.ConjugateGradient(beta) for beta in ("fr", "pr", "hs", "dy")},
    "L-BFGS": pf.LBFGS(),
    "Gauss-Newton": pf.GaussNewton(),
}
figure, axes = plt.subplots(
    len(examples) // 2, 2, figsize=(13, 2.2 * len(examples)), layout="constrained"
)
for (title, example), axis in zip(examples.items(), axes.flat, strict=True):
    problem = example.problem(MPI.COMM_WORLD)
    for name, method in methods.items():
        [start] = pf.estimate(problem, method, grid=example.GRID).starts
        values = start.history["objective"]
        later = values[(len(values) - 1) // 2 :]
        rate = (later[-1] / later[0]) ** (1 / (len(later) - 1))
        axis.loglog(1 + np.arange(len(values)), values, label=f"{name}: {rate:.4g}")
        print(f"{title}, {name}: rate {rate:.4g}, {start.evaluations} evaluations, {start.status}")
    axis.set(title=title, xlabel="iteration", ylabel="objective")
    axis.legend(title="linear rate", fontsize="small", loc="lower left")
save(figure, "descent-convergence")
