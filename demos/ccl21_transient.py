# %% [markdown]
# # The CCL21 gradient as it forms
#
# One steady image determines only D / gamma and alpha k1 / (gamma km1). Images at several times
# separate the rates of the full three-species model.
#
#     python demos/ccl21_transient.py [--small] [--out FOLDER]

# %%
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import pdeflow as pf
from pdeflow.examples import ccl21, ccl21_transient

from common import figure_saver, settings

given = settings()
save = figure_saver(given.out)
truth, times = ccl21_transient.SIMULATED, ccl21_transient.SIMULATED_TIMES

size = {}
if given.small:
    size = {"mesh": str(Path(__file__).parents[1] / "meshes" / "coarse-vessel.msh"), "pixel": 4.0}
fit = pf.estimate(ccl21_transient.problem, settings=size)
print(fit)
for name, value in truth.items():
    print(
        f"{name}: {(fit.values[name] - value) / fit.stderr[name]:+.1f} standard errors from truth"
    )

# %% [markdown]
# ## The images and their fit

# %%
[rows] = fit.observations
columns = len(np.unique(rows["coordinates"][:, 0]))
figure, axes = plt.subplots(2, len(times), figsize=(13, 4.2), layout="constrained")
for row, kind in zip(axes, ("data", "prediction"), strict=True):
    for axis, time, image in zip(
        row, times, rows[kind].reshape(len(times), -1, columns), strict=True
    ):
        shown = axis.imshow(image, origin="lower", vmin=0, vmax=rows["data"].max())
        axis.set(title=f"{kind}, t = {time:g}", xticks=[], yticks=[])
figure.colorbar(shown, ax=axes, label="intensity")
save(figure, "ccl21-transient")

# %% [markdown]
# ## The approach to the reduced model
#
# At rest the full model is the example `ccl21`, with its parameters made from the estimates.

# %%
p = fit.values
reduced = {
    "D": p["D"] / p["gamma"],
    "alpha": p["alpha"] * p["k1"] / (p["gamma"] * p["km1"]),
    "s0": p["s0"],
    "b": p["b"],
}
[at_rest] = ccl21.problem(MPI.COMM_WORLD).predict(reduced)
figure, axis = plt.subplots(figsize=(6, 3.8), layout="constrained")
axis.plot(times, rows["prediction"].reshape(len(times), -1).mean(axis=1), "o-", label="full model")
axis.axhline(at_rest.mean(), color="0.4", linestyle="--", label="reduced model")
axis.set(xlabel="t", ylabel="mean intensity", ylim=(0, 1.2 * at_rest.mean()))
axis.legend()
save(figure, "ccl21-approach")
