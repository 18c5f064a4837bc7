"""Write fitted estimators in the current format, with inputs and the results to expect."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

from sklearn_sde import GaussianFieldImputer, LinearSDE, Response, SpectralDensityEstimator
from sklearn_sde._pickling import FORMAT_VERSION


def make_inputs(rng):
    """Yield an unfitted estimator and its data for each kind of model that a pickle can hold."""
    walk = rng.normal(0, 0.1, 120).cumsum() + np.sin(np.arange(120))
    table = np.column_stack([walk, np.exp(walk), rng.normal(size=120)])
    yield GaussianFieldImputer(), table + rng.normal(0, 0.05, table.shape)
    yield GaussianFieldImputer(strategy="grid"), rng.normal(size=(12, 10)).cumsum(0).cumsum(1)

    yield (
        GaussianFieldImputer(),
        walk[:60, None] * rng.normal(size=14) + rng.normal(0, 0.2, (60, 14)),
    )
    weather = ndimage.gaussian_filter(rng.normal(size=(30, 5, 6)), 1) + rng.normal(
        0, 0.03, (30, 5, 6)
    )
    season = np.multiply.outer(np.sin(np.arange(30)), rng.normal(size=(5, 6)))
    yield GaussianFieldImputer(strategy="grid"), weather + season + rng.normal(size=(5, 6))

    bursts = np.maximum(rng.normal(size=400) * np.exp(np.sin(np.arange(400) / 15)), 0)
    steps = rng.uniform(size=400).cumsum()
    rough = np.column_stack([bursts, 20 * steps % 360, steps])
    yield GaussianFieldImputer(kinds={1: "degrees", 2: "cumulative"}), rough
    yield GaussianFieldImputer(causal=True), walk.copy()

    yield SpectralDensityEstimator(), walk + rng.normal(0, 0.1, 120)
    yield LinearSDE(1), rng.normal(size=120).cumsum()
    yield (
        SpectralDensityEstimator(response=Response.average((120,), 3)),
        walk.reshape(-1, 3).mean(1),
    )


def make_stamped(rng):
    """Yield the same for data frames, as the arguments that make them."""
    days = np.datetime64("2020-01-01", "s") + np.timedelta64(1, "D") * np.arange(120)
    level = np.sin(np.arange(120) / 3) + rng.normal(0, 0.1, 120)
    level[rng.random(120) < 0.15] = np.nan
    yield {"time": days, "level": level}
    yield {"time": days + rng.integers(0, 70_000, 120), "level": level}
    yield {"time": np.tile(days[:30], 4), "site": np.repeat(list("abcd"), 30), "level": level}


def make_cases():
    rng = np.random.default_rng(0)
    for estimator, X in make_inputs(rng):
        X[rng.random(X.shape) < 0.15] = np.nan
        result = getattr(estimator.fit(X), "impute", None) or estimator.predict
        yield estimator, X, *result(X, return_std=True)
    # A frame's own pickle would tie the file to one version of pandas.
    for columns in make_stamped(rng):
        imputer = GaussianFieldImputer().fit(pd.DataFrame(columns))
        yield imputer, columns, *imputer.impute(pd.DataFrame(columns), return_std=True)


if __name__ == "__main__":
    with Path(__file__).with_name(f"format_{FORMAT_VERSION}.pickle").open("xb") as file:
        pickle.dump(list(make_cases()), file, protocol=4)
