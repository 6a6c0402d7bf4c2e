# %% [markdown]
# # A flow that carries a tracer
#
# Groundwater flows past a lens of low conductivity, and carries a pulse of dye to four wells. The
# flow is a steady model, which the model of the dye `uses`. So the records of the dye determine the
# conductivities, although no head is measured. `pdeflow examples tracer` prints the problem.
#
#     python demos/tracer.py [--small] [--out FOLDER]

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import pdeflow as pf
from pdeflow.examples import tracer

from common import figure_saver, parse_options

options = parse_options()
save = figure_saver(options.out)

problem = tracer.problem(MPI.COMM_WORLD, n=8 if options.small else 16)
fit = pf.estimate(problem)
print(fit)

# %% [markdown]
# ## The plume and the records
#
# The lines in the maps are those of equal head. The lens holds back a part of the dye, and releases
# it slowly.

# %%
darcy, transport = problem.models
x, y = np.meshgrid(np.linspace(0, 2, 81), np.linspace(0, 1, 41))
raster = pf.Points(np.column_stack((x.ravel(), y.ravel())))
shown_times = (0.5, 1.2, 2.0)
maps = [pf.Observation(transport, transport.state, raster, times=time) for time in shown_times]
head, *plumes = pf.Problem(pf.Observation(darcy, darcy.state, raster), *maps).predict(fit.values)

figure, axes = plt.subplot_mosaic("abc;ddd", figsize=(13, 6), layout="constrained")
for key, time, plume in zip("abc", shown_times, plumes, strict=True):
    picture = axes[key].pcolormesh(x, y, plume.reshape(x.shape), vmin=0, shading="gouraud")
    axes[key].contour(x, y, head.reshape(x.shape), 14, colors="white", linewidths=0.4)
    axes[key].plot(*tracer.WELLS.T, "r^")
    axes[key].set(title=f"the dye at t = {time}", aspect="equal", xticks=[], yticks=[])
    figure.colorbar(picture, shrink=0.6)

[table] = fit.observations
for well in tracer.WELLS:
    is_own = np.all(table["coordinates"] == well, axis=1)
    times = table["times"][is_own]
    [line] = axes["d"].plot(times, table["prediction"][is_own], label=f"at {well[0]}, {well[1]}")
    axes["d"].plot(times, table["data"][is_own], ".", color=line.get_color())
axes["d"].set(xlabel="time", ylabel="dye", title="the records of the wells, and the fit")
axes["d"].legend()
save(figure, "tracer")
