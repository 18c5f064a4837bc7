"""
An honest forecast in a pipeline
================================

Forecast next month's sea temperature off Peru (NOAA's El Niño 1+2 record, as shipped with
statsmodels) from the last twelve months, when the record has outages. With ``causal=True``
no fill knows a later value, so the test is as hard as real use.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from statsmodels.datasets import elnino

from sklearn_sde import GaussianFieldImputer

values = elnino.load_pandas().data.iloc[:, 1:].to_numpy().ravel()
truth = pd.Series(values, pd.date_range("1950", periods=len(values), freq="MS"))
outages = np.repeat(np.random.default_rng(0).random(len(truth) // 4) < 0.3, 4)
X, y = truth.mask(outages).to_frame("celsius")[:-1], truth.shift(-1)[:-1]


def last_year(filled):
    """Give each row the twelve latest values; the first rows repeat the earliest."""
    padded = np.pad(np.ravel(filled), (11, 0), mode="edge")
    return np.lib.stride_tricks.sliding_window_view(padded, 12)


imputers = {
    "SimpleImputer": SimpleImputer(),
    "forward fill": make_pipeline(FunctionTransformer(pd.DataFrame.ffill), SimpleImputer()),
    "GaussianFieldImputer": GaussianFieldImputer(causal=True),
}

# %%
# Each fold is fitted on its past alone. Its test rows follow the training rows in time, so
# the imputer continues them.

errors = {}
for name, imputer in imputers.items():
    forecaster = make_pipeline(imputer, FunctionTransformer(last_year), Ridge())
    scores = cross_val_score(
        forecaster, X, y, cv=TimeSeriesSplit(4), scoring="neg_root_mean_squared_error"
    )
    errors[name] = -scores.mean()
    print(f"{name}: {errors[name]:.2f} °C")

_, ax = plt.subplots(figsize=(7, 2.5), layout="constrained")
ax.bar_label(ax.barh(list(errors), list(errors.values())), fmt="%.2f", padding=3)
ax.margins(x=0.1)
_ = ax.set(xlabel="RMSE of the forecast (°C)")
