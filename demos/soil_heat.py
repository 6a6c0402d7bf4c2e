# %% [markdown]
# # Soil temperatures, driven by a measured boundary
#
# A logger records the temperature $T$ at several depths $z$. Between the top and the bottom sensor,
#
# $$
# T_t = D T_{zz}.
# $$
#
# Those two records are the boundary values, each as an `Input`. The sensors between them determine
# the diffusivity $D$.
#
#     python demos/soil_heat.py [--data FILE] [--small] [--out FOLDER]
#
# The file has a column `hours`, and columns such as `T_10cm`. Without `--data`, the record is
# simulated.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pdeflow as pf
from pdeflow.examples import soil_heat

from common import figure_saver, parse_options

options = parse_options()
save = figure_saver(options.out)

# %% [markdown]
# The noise level and the time over which a sensor's error persists are estimated beside $D$.

# %%
settings = {"data": options.data, "days": 2 if options.small else 7}
fit = pf.estimate(soil_heat.problem, settings=settings)
print(fit)

# %% [markdown]
# The daily wave grows weaker and later with the depth, and both effects tell of $D$.

# %%
figure, axis = plt.subplots(figsize=(10, 4), layout="constrained")
[observed] = fit.observations
depths = observed["coordinates"][:, 0]
for depth in np.unique(depths):
    rows = depths == depth
    hours = observed["times"][rows]
    [curve] = axis.plot(hours, observed["prediction"][rows], label=f"{depth:g} cm")
    axis.plot(hours, observed["data"][rows], ".", markersize=3, color=curve.get_color())
axis.set(
    title=f"D = {fit.values['D']:.2f} ± {fit.stderr['D']:.2f} cm²/h",
    xlabel="time (h)",
    ylabel="temperature (°C)",
)
axis.legend()
save(figure, "soil_heat")
