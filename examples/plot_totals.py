"""
Monthly totals with their intervals
===================================

How much sunlight fell in each month, if the sensor was out for days at a time? The record is NREL's
typical meteorological year for Greensboro, North Carolina, as shipped with pvlib.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pvlib

from sklearn_sde import GapDisplay, reconstruct

path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
truth = pvlib.iotools.read_tmy3(path, coerce_year=1990)[0]["ghi"].iloc[:-1].astype(float)
outages = np.random.default_rng(1).random(len(truth) // 72 + 1).repeat(72)[: len(truth)] < 0.25
record = truth.mask(outages)
GapDisplay.from_data(record)

# %%
# The statistic is ordinary pandas. It is applied to 200 plausible complete records.


def monthly_energy(irradiance):
    return irradiance.resample("MS").sum() / 1000


result = reconstruct(record)
energy = result.estimate(monthly_energy)

# %%
# Adding the hourly errors in quadrature would promise too much, since clouds stay for hours.

naive_std = np.sqrt(monthly_energy(result.std**2) / 1000)
months = energy.value.index.strftime("%b")
_, (top, bottom) = plt.subplots(2, 1, sharex=True, figsize=(8, 6), layout="constrained")
top.bar(months, energy.value, label="estimate")
top.bar(months, monthly_energy(record), color="0.7", label="observed part")
top.set(ylabel="sunlight (kWh/m²)")
top.legend()

bottom.vlines(
    months,
    energy.lower - energy.value,
    energy.upper - energy.value,
    linewidth=9,
    alpha=0.4,
    label="95% interval",
)
bottom.vlines(months, -1.96 * naive_std, 1.96 * naive_std, color="C3", label="errors in quadrature")
bottom.plot(months, monthly_energy(truth) - energy.value, "ko", label="truth")
bottom.set(ylabel="difference from the estimate")
bottom.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
plt.show()
