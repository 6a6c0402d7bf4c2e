# %% [markdown]
# # Pom1p at rest and after bleaching
#
# A steady profile gives only ratios of the rates. Watching the bleached tip recover sets the time
# scale. Both recoveries start from the same unknown steady state, which is the flow's u.
#
#     python demos/pom1_frap.py [--data FOLDER] [--small] [--out FOLDER]
#
# Saunders et al. (2012) measured such data. Without them, the example simulates some.

# %%
import matplotlib.pyplot as plt

import pdeflow as pf
from pdeflow.examples import pom1

from common import figure_saver, settings

given = settings()
save = figure_saver(given.out)

fit = pf.estimate(
    pom1.problem, starts=1 if given.small else 5, settings={"data": given.data, "frap": True}
)
print(fit)

# %% [markdown]
# The standard errors hold only if the model describes the data, so look at the curves. On the
# measured data the recoveries are missed by several of their error bars.

# %%
profile, _count, full, half = fit.observations
figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
panels = [
    (profile, profile["coordinates"], "at rest", "x (µm)"),
    (full, full["times"], "the whole tip bleached", "t (s)"),
    (half, half["times"], "half the tip bleached", "t (s)"),
]
for axis, (rows, abscissa, title, label) in zip(axes, panels, strict=True):
    axis.plot(abscissa, rows["data"], ".", label="data")
    axis.plot(abscissa, rows["prediction"], label="fit")
    axis.set(title=title, xlabel=label, ylabel="intensity")
axes[0].legend()
save(figure, "pom1")
