"""
A field under clouds
====================

A smooth field, stretched along a diagonal, with a third of it hidden. The fitted
spectrum knows the direction, so the fill follows it into the holes.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_sde import FillDisplay, GaussianFieldImputer, SpectrumDisplay
from sklearn_sde.datasets import make_field, sde_spectrum

operator = {(0, 0): 1, (2, 0): -0.02, (1, 1): -0.034, (0, 2): -0.02}
field = make_field(sde_spectrum(operator, (160, 160)), random_state=0)[:90, :110]
clouds = make_field(
    sde_spectrum({(0, 0): 1, (2, 0): -0.05, (0, 2): -0.05}, (90, 110)), random_state=1
)
data = np.where(clouds > np.quantile(clouds, 2 / 3), np.nan, field)

imputer = GaussianFieldImputer(strategy="grid").fit(data)

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
figure.colorbar(axes[0, 0].pcolormesh(data))
FillDisplay.from_estimator(imputer, data, ax=axes[0, 1])
FillDisplay.from_estimator(imputer, data, ax=axes[1, 0], show="std", cmap="magma")
SpectrumDisplay.from_estimator(imputer, ax=axes[1, 1])
for ax, title in zip(axes.flat, ["data", "fill", "uncertainty", "spectrum"], strict=True):
    ax.set(title=title, xlabel="", ylabel="")
