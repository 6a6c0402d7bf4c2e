# %% [markdown]
# # The stiffest cantilever
#
# Half of a sheet may be filled with material. Where should it go, so that a load on the right bends
# the sheet least? The unknown is a density, a Helmholtz filter smooths it, the elastic model uses
# the filter's state, and a constraint bounds the volume. `pdeflow examples cantilever` prints the
# problem.
#
#     python demos/topology.py [--small] [--out FOLDER]

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import pdeflow as pf
from pdeflow.examples import cantilever

from common import figure_saver, parse_options

options = parse_options()
save = figure_saver(options.out)
meshes = (16, 24) if options.small else (32, 64)
FRACTION = 0.5

# %% [markdown]
# ## The design on two meshes
#
# Without the filter, a finer mesh would find thinner and thinner members. With it, both meshes find
# one design. We compare the filtered densities at the centres of a common raster.

# %%
x, y = np.meshgrid((np.arange(256) + 0.5) / 128, (np.arange(128) + 0.5) / 128)
raster = pf.Points(np.column_stack((x.ravel(), y.ravel())))

fits = []
densities = []
for n in meshes:
    problem = cantilever.problem(MPI.COMM_WORLD, n, FRACTION)
    fit = pf.estimate(problem, pf.LBFGS())
    [volume] = fit.constraints
    print(f"{2 * n} by {n} cells\n{fit}\nthe volume is off by {volume.value - FRACTION:.1e}\n")

    helmholtz = problem.models[0]
    [density] = pf.Problem(pf.Observation(helmholtz, helmholtz.state, raster)).predict(fit.values)
    fits.append(fit)
    densities.append(density.reshape(x.shape))

coarse, fine = densities
print(f"the densities differ by {np.abs(fine - coarse).mean():.3f} on average")
print(f"solid and void agree on {np.mean((fine > 0.5) == (coarse > 0.5)):.1%} of the sheet")

# %% [markdown]
# The multiplier of the constraint is the price of material: with a volume fraction that is larger
# by 0.01, the least compliance is lower by a hundredth of it.

# %%
figure, axes = plt.subplots(1, 3, figsize=(13, 3), layout="constrained")
for axis, n, fit, density in zip(axes, meshes, fits, densities, strict=False):
    axis.imshow(density, cmap="gray_r", vmin=0, vmax=1, origin="lower", extent=(0, 2, 0, 1))
    axis.set(title=f"{2 * n} by {n} cells: compliance {fit.objective:.2f}", xticks=[], yticks=[])
    excess = np.abs(np.array(fit.starts[0].history["objective"]) / fit.objective - 1)
    axes[2].semilogy(excess, label=f"{2 * n} by {n} cells")
axes[2].set(xlabel="step", ylabel="distance from the last compliance", ylim=(1e-6, 10))
axes[2].legend()
save(figure, "topology")
