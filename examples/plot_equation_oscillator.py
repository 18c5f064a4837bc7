"""
The equation of the paper's oscillator
======================================

From noisy data with three gaps, find the order of the equation and its coefficients.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

from sklearn_sde import LinearSDE, SpectrumDisplay
from sklearn_sde.datasets import make_oscillator

case = make_oscillator(random_state=0)
step = 2 * np.pi / len(case.data)
sde = LinearSDE(spacing=step, periodic=True, center=False).fit(case.data)

# The simulator's forcing has unit variance in each cell, and not unit density.
true = np.array([3e-4, 1e-3, 0.5]) / np.sqrt(step)
print(sde)
print("True coefficients:", ", ".join(f"{value:.4g}" for value in true))

# %%
# Three numbers fix the spectrum, also far below the noise, and the response to a kick.

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(sde.frequencies_[1:], 2 * step * case.spectrum[1:513], "k", linewidth=1, label="true")
SpectrumDisplay.from_estimator(sde, ax=left, label="fitted")

t = np.linspace(0, 1.5, 600)
right.plot(*signal.impulse(([1], true), T=t), "k", linewidth=1, label="true")
right.plot(t, sde.impulse_response(t), label="fitted")
right.set(xlabel="time", ylabel="impulse response")
_ = right.legend()
