"""
The period and damping of the sunspot cycle
===========================================

Fit a damped oscillator, driven by noise, to the yearly sunspot numbers from 1700 to 2008,
as shipped with statsmodels.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import sunspots

from sklearn_sde import LinearSDE, SpectralDensityEstimator, SpectrumDisplay

# The root makes the maxima and the minima about equally sharp.
x = np.sqrt(sunspots.load_pandas().data["SUNACTIVITY"].to_numpy())
sde = LinearSDE(2).fit(x)
print(sde)

modes = {name: values[0] for name, values in sde.modes_.items()}
print("Period: {period:.1f} ± {period_std:.1f} years".format(**modes))
print("A disturbance falls to 1/e in {decay_time:.1f} ± {decay_time_std:.1f} years".format(**modes))

# %%
# The free spectrum scores higher, if partly for having more parameters. It has a sharper
# peak, and slow swings that one oscillator cannot make.

free = SpectralDensityEstimator().fit(x)
print(f"Log likelihood per year: equation {sde.score(x):.2f}, free spectrum {free.score(x):.2f}")

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(free.frequencies_[1:-1], free.total_psd_[1:-1], "k", linewidth=1, label="free, total")
SpectrumDisplay.from_estimator(sde, ax=left, label="equation")
left.set(xlabel="cycles per year")
years = np.linspace(0, 40, 400)
right.plot(years, sde.impulse_response(years))
_ = right.set(xlabel="years", ylabel="impulse response")
