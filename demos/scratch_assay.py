# %% [markdown]
# # Two models of a scratch assay
#
# Cells move into a scratch and divide. Do they spread by linear diffusion (Fisher's equation), or
# only where other cells push them (the porous model)? We fit both to the same counts.
#
#     python demos/scratch_assay.py [--data CellDensity_20.csv] [--small] [--out FOLDER]
#
# Jin et al. (2016) measured such counts. Without them, each model gets simulated counts of its own.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pdeflow as pf
from pdeflow.examples import scratch

from common import figure_saver, settings

given = settings()
save = figure_saver(given.out)

# %%
figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained", sharey=True)
for axis, model in zip(axes, ("fisher", "porous"), strict=True):
    choice = {"data": given.data, "model": model}
    fit = pf.estimate(scratch.problem, starts=1 if given.small else 4, settings=choice)
    print(f"{model}\n{fit}\n")

    # A fit keeps each observation's rows beside their predictions.
    [rows] = fit.observations
    for time in np.unique(rows["times"]):
        now = rows["times"] == time
        [curve] = axis.plot(rows["coordinates"][now], rows["prediction"][now], label=f"{time:g} h")
        axis.plot(rows["coordinates"][now], rows["data"][now], ".", color=curve.get_color())
    axis.set(title=f"{model}: sum of squares {2 * fit.objective:.3f}", xlabel="position (µm)")
axes[0].set(ylabel="density over capacity")
axes[0].legend()
save(figure, "scratch")
