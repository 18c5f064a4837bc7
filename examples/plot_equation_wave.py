"""
The paper's wave equation
=========================

From one noisy field with gaps in time and in space, find which derivatives drive it.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_sde import LinearSDE, SpectrumDisplay
from sklearn_sde.datasets import make_wave

case = make_wave(random_state=0)
step = 2 * np.pi / 128
sde = LinearSDE(spacing=step, periodic=True, center=False).fit(case.data)
print(sde)

# %%
# The simulator's coefficients are these times the root of a cell's area. Its odd terms have
# the other sign, which gives the same spectrum but no stable equation.

true = {(2, 0): 7e-5, (1, 0): 12e-4, (0, 2): -2e-4, (0, 1): 14e-4, (0, 0): 0.1}
for term, value in true.items():
    found, std = step * sde.coef_[term], step * sde.coef_std_[term]
    print(f"{term}: {found:9.3g} ± {std:.1g}, true {value:g}")

# %%
# A kick at one place sends a front in each direction.

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
SpectrumDisplay.from_estimator(sde, ax=left)
t, x = np.linspace(0, 0.4, 100), step * (np.arange(128) - 64)
response = sde.impulse_response(t)
limit = np.abs(response).max()
image = right.pcolormesh(x, t, response, cmap="RdBu_r", vmin=-limit, vmax=limit)
right.set(xlabel="place", ylabel="time", xlim=(-1, 1), xticks=[-1, 0, 1])
_ = figure.colorbar(image, ax=right, label="impulse response")
