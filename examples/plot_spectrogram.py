"""
A spectrum that changes: the harmonics of daylight
==================================================

A short winter day is a narrow pulse of light, with many harmonics. A long summer day is closer to a
sine wave, with much more of the clouds' noise. The record is NREL's typical meteorological year for
Sand Point, Alaska, as shipped with pvlib. A fifth of it is hidden here, in outages of half a day.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pvlib

from sklearn_sde import SpectralDensityEstimator, SpectrogramDisplay, SpectrumDisplay

path = Path(pvlib.__file__).parent / "data" / "703165TY.csv"
light = pvlib.iotools.read_tmy3(path, coerce_year=1990)[0]["ghi"].astype(float)
outages = np.random.default_rng(0).random(len(light) // 12).repeat(12) < 0.2
record = light.mask(outages)

# %%
# The spectrum of the whole year has a line at each harmonic of the day, but does not say when they
# are strong. The spectrogram does. SciPy's would be NaN in every window that holds a gap.

estimator = SpectralDensityEstimator().fit(record)
_, (top, bottom) = plt.subplots(2, 1, figsize=(9, 8), layout="constrained")
SpectrumDisplay.from_estimator(estimator, ax=top)
SpectrogramDisplay.from_estimator(estimator, record, "10D", ax=bottom)
plt.show()
