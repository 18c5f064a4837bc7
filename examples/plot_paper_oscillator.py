"""
The paper: a damped oscillator
==============================

The first experiment of Frank, Steininger and Enßlin, *Field dynamics inference via
spectral density estimation* (2017): an oscillator driven by white noise.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_sde import FillDisplay, SpectralDensityEstimator, SpectrumDisplay
from sklearn_sde.datasets import make_oscillator

case = make_oscillator(random_state=0)
noisy = SpectralDensityEstimator(**case.params).fit(case.data)

_, axes = plt.subplots(3, figsize=(9, 7), sharex=True, sharey=True, layout="constrained")
axes[0].plot(case.data, "k.", markersize=2)
axes[1].plot(case.field, "k", linewidth=1)
FillDisplay.from_estimator(noisy, case.data, ax=axes[2])
axes[2].legend(loc="upper left", bbox_to_anchor=(1, 1))
for ax, title in zip(axes, ["data", "signal", "reconstruction"], strict=True):
    ax.set_title(title)

# %%
# With the paper's prior alone and the signal itself, tau follows the background and
# delta takes the resonance. From the noisy data, the line search finds the resonance,
# and the band opens below the noise floor.

perfect = SpectralDensityEstimator(**case.params).set_params(noise_variance=0, lines=False)
perfect.fit(case.field)

_, axes = plt.subplots(1, 2, figsize=(11, 4.5), sharey=True, layout="constrained")
for ax, estimator, values in zip(axes, [perfect, noisy], [case.field, case.data], strict=True):
    f = estimator.frequencies_[1:]
    periodogram = np.abs(np.fft.rfft(np.nan_to_num(values), norm="ortho")[1:]) ** 2
    ax.plot(f, 2 * periodogram, ".", color="0.7", markersize=2, label="periodogram")
    ax.plot(f, 2 * case.spectrum[1:513], "k", linewidth=1, label="true")
    ax.plot(f, 2 * np.exp(estimator.tau_[1:]), "C1--", label="tau alone")
    SpectrumDisplay.from_estimator(estimator, ax=ax, label="fitted", color="C0")
    ax.set(title="from the signal" if estimator is perfect else "from the data", ylim=(1e-5, 1e5))
