"""
Uneven times: a light curve
===========================

A simulated pulsating star is visited on random nights, two thirds of each year. Its period
is far shorter than the typical step, and is found without being told.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_sde import FillDisplay, GaussianFieldImputer, SpectrumDisplay

PERIOD = 0.567  # days


def brightness(days):
    """Rise quickly, and fade slowly."""
    return sum(0.4 * 0.5**k * np.sin(2 * np.pi * (k + 1) * days / PERIOD) for k in range(4))


rng = np.random.default_rng(0)
nights = np.flatnonzero(np.arange(700) % 365 < 240)
visits = np.sort(rng.choice(nights, 160, replace=False) + rng.uniform(0, 0.35, 160))
errors = rng.uniform(0.02, 0.05, 160)
flux = rng.normal(brightness(visits), errors)

imputer = GaussianFieldImputer().fit(flux, errors=errors, times=visits)
print(f"Typical step: {np.median(np.diff(visits)):.1f} days")
print("Periods found, in days:", (1 / imputer.estimators_[0].line_frequencies_).round(4))

# %%
# Rows of NaN are the times to predict at. They may come in any order.

wanted = visits[80] + np.linspace(-2.5, 2.5, 600)
times, values = np.append(visits, wanted), np.append(flux, np.full(600, np.nan))
filled = imputer.transform(values, errors=np.append(errors, np.zeros(600)), times=times)
print(f"Error of the fill: {np.std(filled[160:] - brightness(wanted)):.3f}")

figure, (top, bottom) = plt.subplots(2, figsize=(9, 7), layout="constrained")
FillDisplay.from_estimator(imputer, values, times=times, ax=top).points_.set_markersize(10)
top.plot(wanted, brightness(wanted), "k:", label="truth")
top.set(xlim=wanted[[0, -1]], xlabel="days", ylabel="brightness")
top.legend(loc="upper right")
SpectrumDisplay.from_estimator(imputer, ax=bottom)
bottom.set(xlabel="cycles per day")
figure.savefig("light_curve.png", dpi=120)
print("Saved the plot as light_curve.png")
