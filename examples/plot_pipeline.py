"""
In a pipeline
=============

Predict electricity demand from two sensors that drop out for hours at a time. The
imputer runs each sensor's daily cycle through its gaps, and lets one inform the other.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline

from sklearn_sde import GaussianFieldImputer
from sklearn_sde.datasets import make_field, sde_spectrum

rng = np.random.default_rng(0)
n = 2400
weather, cloud = (make_field(sde_spectrum([0.1, 0.003], n), random_state=rng) for _ in range(2))
day = np.sin(2 * np.pi * np.arange(n) / 24)
X = pd.DataFrame(
    {"temperature": 4 * day + weather, "humidity": -3 * day - weather / 2 + cloud / 2},
    index=pd.date_range("2024-01-01", periods=n, freq="h"),
)
demand = 2 * X["temperature"] + X["humidity"] + rng.normal(0, 0.5, n)
X = X.mask(np.repeat(rng.random((n // 8, 2)) < 0.2, 8, axis=0))

# %%
# Each test fold is filled from its own values, with the spectra of the training fold.

errors = {}
for imputer in (SimpleImputer(), KNNImputer(), GaussianFieldImputer()):
    scores = cross_val_score(
        make_pipeline(imputer, Ridge()),
        X,
        demand,
        cv=TimeSeriesSplit(4),
        scoring="neg_root_mean_squared_error",
    )
    errors[type(imputer).__name__] = -scores.mean()

_, ax = plt.subplots(figsize=(7, 2.5), layout="constrained")
ax.bar_label(ax.barh(list(errors), list(errors.values())), fmt="%.2f", padding=3)
ax.margins(x=0.1)
_ = ax.set(xlabel="RMSE of the predicted demand")
