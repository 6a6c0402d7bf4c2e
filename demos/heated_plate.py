# %% [markdown]
# # A control in space and time
#
# A warm spot is to circle on a plate. The heating is a `Field` with `times`. It cannot cool, its
# power is limited, and a constraint limits its energy. `pdeflow examples heated-plate` prints the
# problem.
#
#     python demos/heated_plate.py [--small] [--out FOLDER]

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import pdeflow as pf
from pdeflow.examples import heated_plate

from common import figure_saver, parse_options

options = parse_options()
save = figure_saver(options.out)
sizes = {"n": 8, "times": 9} if options.small else {"n": 24, "times": 41}

problem = heated_plate.problem(MPI.COMM_WORLD, **sizes)
fit = pf.estimate(problem, pf.LBFGS())
print(fit)

# %% [markdown]
# ## The heating leads the spot
#
# The cross marks the centre of the target. With `out=`, the fit would also write the heating and
# the temperature at all times for ParaView.

# %%
[model] = problem.models
heating = fit.values["f"]
nodes = heating.points[:, :2]
shown_times = (0.125, 0.375, 0.625, 0.875)
maps = [pf.Observation(model, model.state, pf.Points(nodes), times=time) for time in shown_times]
temperatures = pf.Problem(*maps).predict(fit.values)

figure, axes = plt.subplots(2, 4, figsize=(13, 6), layout="constrained")
for column, time, temperature in zip(axes.T, shown_times, temperatures, strict=True):
    panels = (
        ("heating", heating.at(time).values, heating.values.max(), "inferno"),
        ("temperature", temperature, 1.0, "viridis"),
    )
    centre = 0.5 + np.array([np.cos(2 * np.pi * time), np.sin(2 * np.pi * time)]) / 4
    for axis, (name, values, most, colours) in zip(column, panels, strict=True):
        axis.tripcolor(*nodes.T, values, shading="gouraud", vmin=0, vmax=most, cmap=colours)
        axis.plot(*centre, "w+", ms=12)
        axis.set(title=f"{name} at t = {time}", aspect="equal", xticks=[], yticks=[])
for row in axes:
    figure.colorbar(row[-1].collections[0], ax=row)
save(figure, "heated-plate")
