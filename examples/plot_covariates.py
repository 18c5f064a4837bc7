"""
A record with its drivers: sunshine and clouds
==============================================

A pyranometer is out for days at a time, while the sun's position and the observer's cloud cover
are still known. The record is NREL's typical meteorological year for Greensboro, North Carolina,
as shipped with pvlib.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pvlib

from sklearn_sde import GaussianFieldImputer, fill_gaps

path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
weather = pvlib.iotools.read_tmy3(path, coerce_year=1990)[0].iloc[:4000]
names = {"ghi": "sunshine", "ghi_extra": "above the air", "OpqCld (tenths)": "clouds"}
truth = weather[list(names)].rename(columns=names).astype(float)

outages = np.arange(len(truth)) // 96 % 7 == 3
record = truth.assign(sunshine=truth["sunshine"].mask(outages))

# %%
# The clouds take a share of the light, so their effect depends on the other covariate. Nobody
# has to say so.

imputer = GaussianFieldImputer(covariates=["above the air", "clouds"]).fit(record)
fills = {
    "alone": fill_gaps(record["sunshine"]),
    "with covariates": imputer.set_output(transform="pandas").transform(record)["sunshine"],
}
print("Terms that were kept:", ", ".join(imputer.fit_report_["mean_terms"][0]))
for label, filled in fills.items():
    error = np.sqrt(np.mean((filled - truth["sunshine"])[outages] ** 2))
    print(f"Error {label}: {error:.0f} W/m²")

# %%
# One of the outages.

rows = slice(2280, 2420)
figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
truth["sunshine"].iloc[rows].plot(ax=ax, color="0.7", linewidth=3, label="truth")
for label, filled in fills.items():
    filled.where(outages).iloc[rows].plot(ax=ax, label=label)
ax.set(ylabel="global irradiance (W/m²)")
ax.legend()
plt.show()
