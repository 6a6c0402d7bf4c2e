# %% [markdown]
# # Unknown fields
#
# In both problems of this demo the unknown is a function. The first is an optimal control problem
# for a heat source. The second recovers a map of the conductivity from noisy sensors.
#
#     python demos/fields.py [--small] [--out FOLDER]

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import pdeflow as pf
from pdeflow.examples import conductivity, poisson_control

from common import figure_saver, parse_options

options = parse_options()
save = figure_saver(options.out)
cells_per_side = 16 if options.small else 64


def plot_field(axis: plt.Axes, points: np.ndarray, values: np.ndarray, title: str, **style):
    """Draw nodal values over the plane, and return the picture for a colour bar."""
    picture = axis.tripcolor(points[:, 0], points[:, 1], values, shading="gouraud", **style)
    axis.set(title=title, aspect="equal", xticks=[], yticks=[])
    return picture


# %% [markdown]
# ## Optimal control
#
# We find the optimal heat source $f$ without a bound, with an upper bound, and with that bound in
# 3-D. The picture of the 3-D case shows the plane $z = 1/2$.

# %%
cases = {
    "no bound": {"n": cells_per_side},
    "f <= 0.6": {"n": cells_per_side, "upper": 0.6},
    "3-D, f <= 0.6": {"n": cells_per_side // 2, "upper": 0.6, "dimension": 3},
}
figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for axis, (name, settings) in zip(axes, cases.items(), strict=True):
    fit = pf.estimate(poisson_control.problem, pf.NewtonCG(), settings=settings)
    print(f"{name}\n{fit}\n")

    source = fit.values["f"]
    height = 0.5 if "dimension" in settings else 0.0
    in_plane = np.isclose(source.points[:, 2], height)
    title = f"{name}: {fit.starts[0].iterations} steps"
    picture = plot_field(
        axis, source.points[in_plane], source.values[in_plane], title, vmin=0, vmax=1
    )
figure.colorbar(picture, ax=axes, label="heating f")
save(figure, "fields-control")

# %% [markdown]
# ## A conductivity map
#
# This inverse problem is ill-posed, so it needs a regularization, and that needs a weight. The
# L-curve criterion takes the weight at the corner of the curve of size against misfit. The
# discrepancy principle takes the weight at which the noise explains the misfit.

# %%
observation, regularization = conductivity.terms(
    MPI.COMM_WORLD, n=max(cells_per_side, 32), sensors=12 if options.small else 28
)
problem = pf.Problem(observation, regularization)

# Each call leaves its weight set, so the fit below has that of the discrepancy principle.
weights = np.logspace(-1, 3, 7) if options.small else np.logspace(-2, 3, 11)
l_curve = pf.choose_weight(problem, regularization, rule="l-curve", weights=weights)
discrepancy = pf.choose_weight(problem, regularization, rule="discrepancy")
print(f"weights: {discrepancy.weight:.3g} by discrepancy, {l_curve.weight:.3g} by the L-curve")

fit = pf.estimate(problem, pf.NewtonCG())
print(fit)

# %%
V = problem.models[0].state.function_space
truth = pf.Field(V, "truth", conductivity.simulated_map(V.mesh))
estimate = fit.values["m"]
sensors = fit.observations[0]["coordinates"]

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
style = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
plot_field(left, V.tabulate_dof_coordinates(), truth.x.array, "the truth, and the sensors", **style)
left.plot(*sensors.T, "k.", ms=2)
picture = plot_field(middle, estimate.points, estimate.values, "the estimate", **style)
figure.colorbar(picture, ax=[left, middle], label="log-conductivity")

right.loglog(l_curve.misfits, l_curve.sizes, "o-")
for name, choice, marker in (("corner", l_curve, "s"), ("discrepancy", discrepancy, "D")):
    is_chosen = choice.weights == choice.weight
    label = f"{name}: {choice.weight:.3g}"
    right.plot(choice.misfits[is_chosen], choice.sizes[is_chosen], marker, ms=9, label=label)
right.set(xlabel="misfit", ylabel="H1 size", title="the L-curve")
right.xaxis.set_minor_formatter(plt.NullFormatter())
right.legend()
save(figure, "fields-conductivity")
