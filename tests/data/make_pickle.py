"""Write fitted imputers in the current format, with inputs and the results to expect."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from sklearn_sde import GaussianFieldImputer
from sklearn_sde._pickling import FORMAT_VERSION


def make_cases():
    rng = np.random.default_rng(0)
    walk = rng.normal(0, 0.1, 120).cumsum() + np.sin(np.arange(120))
    table = np.column_stack([walk, np.exp(walk), rng.normal(size=120)])
    table += rng.normal(0, 0.05, table.shape)
    field = rng.normal(size=(12, 10)).cumsum(axis=0).cumsum(axis=1)
    for X, strategy in [(table, "auto"), (field, "grid")]:
        X[rng.random(X.shape) < 0.15] = np.nan
        timed = pd.DataFrame(X, pd.date_range("2020", periods=len(X), freq="D"))
        imputer = GaussianFieldImputer(strategy=strategy).fit(timed)
        yield imputer, X, *imputer.impute(X, return_std=True)


if __name__ == "__main__":
    with Path(__file__).with_name(f"format_{FORMAT_VERSION}.pickle").open("xb") as file:
        pickle.dump(list(make_cases()), file, protocol=4)
