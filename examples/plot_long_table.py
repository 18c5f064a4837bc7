"""
A long table, straight from ``read_csv``
========================================

Three loggers write to one file. The times are text, the rows are in no order, some are
absent, and a failed reading says ``ERR``. Only that last word has to be declared.
"""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_sde import fill_gaps
from sklearn_sde.datasets import make_field, sde_spectrum

rng = np.random.default_rng(0)
hours = pd.date_range("2024-05-01", periods=336, freq="h")
logs = []
for site, (level, swing) in {"cellar": (11, 0.3), "office": (21, 2), "roof": (17, 8)}.items():
    weather = make_field(sde_spectrum([1, 0.2], len(hours)), random_state=rng)
    celsius = level + swing * (np.sin(2 * np.pi * (hours.hour - 9) / 24) + weather)
    log = pd.DataFrame({"time": hours, "site": site, "celsius": celsius.round(2)})
    outage = rng.integers(50, 250)
    logs.append(log.drop(range(outage, outage + 36)).sample(frac=0.95, random_state=rng))
rows = pd.concat(logs)
rows["celsius"] = rows["celsius"].astype(str).mask(rng.random(len(rows)) < 0.03, "ERR")
file = io.StringIO(rows.to_csv(index=False))

# %%
# The time column and the column that names the series are found by themselves.

table = pd.read_csv(file)
filled, std = fill_gaps(table, missing_values="ERR", insert=True, return_std=True)
print(f"{len(table)} rows in, {len(filled)} out")
print(filled.head())

# %%

_, axes = plt.subplots(3, sharex=True, figsize=(9, 6), layout="constrained")
for ax, (site, part) in zip(axes, filled.groupby("site"), strict=True):
    time, reach = pd.to_datetime(part["time"]), 1.96 * std["celsius"][part.index]
    ax.plot(time, part["celsius"], linewidth=1)
    ax.fill_between(time, part["celsius"] - reach, part["celsius"] + reach, alpha=0.3)
    ax.set(ylabel=f"{site} (°C)")
    ax.tick_params("x", rotation=30)
