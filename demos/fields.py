# %% [markdown]
# # Unknown fields
#
# An optimal heating, with and without a bound and in 3-D, and a conductivity map from sensors.
#
#     python demos/fields.py [--small] [--out FOLDER]

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import pdeflow as pf
from pdeflow.examples import conductivity, poisson_control

from common import figure_saver, settings

given = settings()
save = figure_saver(given.out)
world, n = MPI.COMM_WORLD, 16 if given.small else 64


def show(axis, points, values, title, **style):
    picture = axis.tripcolor(points[:, 0], points[:, 1], values, shading="gouraud", **style)
    axis.set(title=title, aspect="equal", xticks=[], yticks=[])
    return picture


# %% [markdown]
# ## Optimal control
#
# The 3-D model is solved by CG and GAMG; its picture is the plane z = 1/2.

# %%
cases = {
    "no bound": {"n": n},
    "f <= 0.6": {"n": n, "upper": 0.6},
    "3-D, f <= 0.6": {"n": n // 2, "upper": 0.6, "dimension": 3},
}
figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for axis, (title, arguments) in zip(axes, cases.items(), strict=True):
    fit = pf.estimate(poisson_control.problem, pf.NewtonCG(), settings=arguments)
    print(f"{title}\n{fit}\n")
    f = fit.values["f"]
    plane = np.isclose(f.points[:, 2], 0.5 if "dimension" in arguments else 0.0)
    steps = fit.starts[0].iterations
    picture = show(
        axis, f.points[plane], f.values[plane], f"{title}: {steps} steps", vmin=0, vmax=1
    )
figure.colorbar(picture, ax=axes, label="heating f")
save(figure, "fields-control")

# %% [markdown]
# ## A conductivity map
#
# The discrepancy principle takes the weight at which the misfit is what the noise explains.

# %%
observed, smoothness = conductivity.terms(world, max(n, 32), sensors=12 if given.small else 28)
problem = pf.Problem(observed, smoothness)
weights = np.logspace(-1, 3, 7) if given.small else np.logspace(-2, 3, 11)
curve = pf.choose_weight(problem, smoothness, "l-curve", weights)
choice = pf.choose_weight(problem, smoothness)
print(f"weights: {choice.weight:.3g} by discrepancy, {curve.weight:.3g} by the L-curve")
fit = pf.estimate(problem, pf.NewtonCG())
print(fit)

V = problem.models[0].state.function_space
truth, m = pf.Field(V, "truth", conductivity.simulated_map(V.mesh)), fit.values["m"]
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
style = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
show(left, V.tabulate_dof_coordinates(), truth.x.array, "the truth, and the sensors", **style)
left.plot(*fit.observations[0]["coordinates"].T, "k.", ms=2)
picture = show(middle, m.points, m.values, "the estimate", **style)
figure.colorbar(picture, ax=[left, middle], label="log-conductivity")
right.loglog(curve.misfits, curve.sizes, "o-")
for name, each, marker in (("corner", curve, "s"), ("discrepancy", choice, "D")):
    at = each.weights == each.weight
    right.plot(each.misfits[at], each.sizes[at], marker, ms=9, label=f"{name}: {each.weight:.3g}")
right.set(xlabel="misfit", ylabel="H1 size", title="the L-curve")
right.xaxis.set_minor_formatter(plt.NullFormatter())
right.legend()
save(figure, "fields-conductivity")
