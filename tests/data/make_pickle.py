"""Write fitted estimators in the current format, with new inputs and the results to expect.

Each case leans on a mechanism that the others leave idle, so that a later release which drops
or changes one fails a test.
"""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage, signal
from sklearn.preprocessing import FunctionTransformer

from sklearn_sde import (
    GaussianFieldImputer,
    LinearSDE,
    Response,
    SpectralDensityEstimator,
    fill_gaps,
)

rng = np.random.default_rng(0)


def red(n, memory=0.9):
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=n + 300))[300:]


def daily(n):
    return 10 + 3 * np.sin(2 * np.pi * np.arange(n) / 24) + 0.5 * red(n) + rng.normal(0, 0.1, n)


def smooth(*shape):
    field = ndimage.gaussian_filter(rng.normal(size=shape), 2)
    return field / field.std() + rng.normal(0, 0.05, shape)


def sensors(n, width):
    shared = np.column_stack([daily(n), red(n, 0.97)]) @ rng.normal(size=(2, width))
    return shared + 0.3 * np.column_stack([red(n, 0.7) for _ in range(width)])


def gappy(values, fraction=0.15, length=1):
    """Hide runs of rows, in each column apart."""
    hidden = rng.random((len(values) // length + 1, *values.shape[1:])) < fraction
    return np.where(hidden.repeat(length, axis=0)[: len(values)], np.nan, values)


def with_future(values, n):
    return np.concatenate([values, np.full((n, *values.shape[1:]), np.nan)])


def series_cases():
    """Yield a name, an estimator, its training data, and new data with further arguments."""
    train = gappy(daily(1500), length=6)
    yield "long series", GaussianFieldImputer(), train, gappy(daily(3500), length=12), {}
    yield "shifted level", GaussianFieldImputer(), train, gappy(daily(1500), length=48) + 9, {}
    yield "shifted window", GaussianFieldImputer(), train, gappy(daily(150), 0.3, 24) + 9, {}
    yield "causal", GaussianFieldImputer(causal=True), train, gappy(daily(700), length=6) + 9, {}
    walk = rng.normal(size=1200).cumsum()
    yield "forecast", GaussianFieldImputer(), walk, with_future(walk, 600), {}
    yield "forecast of a cycle", GaussianFieldImputer(), train, with_future(train, 300), {}
    yield "predict", SpectralDensityEstimator(), train, with_future(train, 100), {}
    yield "equation", LinearSDE(2), gappy(red(1200)), gappy(red(1200), length=5), {}
    steps = gappy(rng.normal(size=60).repeat(20) + rng.normal(0, 0.02, 1200))
    yield "many steps", GaussianFieldImputer(outliers=None), steps, steps, {}
    regimes = gappy(red(1200) * np.where(np.arange(1200) // 200 % 2, 5, 1), length=2)
    yield "regimes", GaussianFieldImputer(), regimes, regimes, {}
    sun = np.sin(2 * np.pi * np.arange(1440) / 24).clip(0).round(9)
    light = gappy(800 * sun / (1 + np.exp(-1 - 1.5 * red(1440))), length=12)
    yield "nights", GaussianFieldImputer(), light, light, {}
    spiked = gappy(daily(800)) + 30 * (rng.random(800) < 0.01)
    yield "spikes", GaussianFieldImputer(), train, spiked, {}
    errors = {"errors": rng.uniform(0.05, 0.5, 1500)}
    yield "errors", GaussianFieldImputer(), train, train, errors


def uneven_cases():
    for name, n in (("few", 300), ("many", 2000)):
        times = np.sort(rng.uniform(0, n, n))
        values = gappy(np.sin(times / 3) + np.interp(times, np.arange(n), red(n)))
        values += rng.normal(0, 0.2, n)
        yield f"{name} uneven times", GaussianFieldImputer(), values, values, {"times": times}
    times = np.sort(rng.uniform(0, 300, 300))
    columns = [np.interp(times, np.arange(300), column) for column in sensors(300, 3).T]
    table = gappy(np.transpose(columns) + rng.normal(0, 0.1, (300, 3)))
    yield "uneven table", GaussianFieldImputer(), table, table, {"times": times}
    causal = GaussianFieldImputer(causal=True)
    yield "uneven and causal", causal, table[:, 0], table[:, 0], {"times": times}


def table_cases():
    table = gappy(sensors(1200, 3), length=8)
    yield "related columns", GaussianFieldImputer(), table, table, {}
    yield "their last rows", GaussianFieldImputer(), table, table[-60:], {}
    wide = gappy(sensors(120, 30), 0.3, 10)
    yield "factors", GaussianFieldImputer(), wide, wide, {}
    train, new = (
        {
            "day": np.tile(np.datetime64("2020-01-01", "s") + 86400 * np.arange(40), 12),
            "site": np.repeat([f"s{first + i}" for i in range(12)], 40),
            "level": gappy(rng.normal(0, 20, 12).repeat(40) + 3 * red(480)),
        }
        for first in (0, 6)
    )
    yield "unseen series", GaussianFieldImputer(by="site"), train, new, {}


def field_cases():
    image = smooth(48, 48)
    image[10:24, 20:36] = np.nan
    image = gappy(image)
    yield "map", GaussianFieldImputer(strategy="grid"), image, image, {}
    season = np.multiply.outer(np.sin(np.arange(36)), smooth(8, 9))
    cube, other = (gappy(smooth(36, 8, 9) + season + 3 * rng.normal(size=(8, 9))) for _ in "ab")
    cube[:, 3, 4] = np.nan
    yield "cube", GaussianFieldImputer(strategy="grid"), cube, cube, {}
    yield "other places", GaussianFieldImputer(strategy="grid"), cube, other, {}
    means = Response.average(2400, 4)
    values = gappy(means.matrix @ red(2400) + rng.normal(0, 0.1, 600))
    yield "block means", SpectralDensityEstimator(response=means), values, values + 5, {}
    stations = Response.points([np.arange(40)] * 2, rng.uniform(0, 39, (900, 2)))
    values = stations.matrix @ smooth(40, 40).ravel() + rng.normal(0, 0.1, 900)
    yield "stations", SpectralDensityEstimator(response=stations), values, values, {}


def mean_cases():
    rows, noise = np.arange(900), rng.normal(size=900)
    growth, step = gappy(0.05 * rows + noise), gappy(20 * (rows >= 500) + noise, length=6)
    yield "trend", GaussianFieldImputer(), growth, with_future(growth, 100), {}
    yield "contradicted trend", GaussianFieldImputer(), growth, gappy(noise), {}
    yield "step", GaussianFieldImputer(), step, step, {}
    yield "causal after a step", GaussianFieldImputer(causal=True), step, step, {}
    weather, is_open = 12 + 6 * red(900), rng.random(900) < 0.8
    load = 3 * (15 - weather).clip(0) + 20 * is_open + 2 * red(900, 0.5)
    table = {
        "day": np.datetime64("2020-01-01", "s") + 86400 * rows,
        "weather": gappy(weather, 0.02),
        "shop": np.where(is_open, "open", "closed"),
        "load": gappy(load, length=20),
    }
    yield "covariates", GaussianFieldImputer(covariates=["weather", "shop"]), table, table, {}
    parts = np.column_stack([daily(900), red(900)])
    total = gappy(np.column_stack([parts, parts.sum(axis=1)]), 0.1, 10)
    yield "parts and their total", GaussianFieldImputer(), total, total, {}
    stuck = np.where(np.abs(rows - 330) < 30, 10.0, daily(900))
    stuck[360:380] = np.nan
    yield "stuck sensor", GaussianFieldImputer(), stuck, stuck, {}
    decays = gappy(red(900, 0.98) + red(900, 0.5), length=5)
    yield "forced equation", LinearSDE(2, forcing=1), decays, decays, {}
    slope = gappy(smooth(32, 32) + np.add.outer(np.arange(32), np.arange(32) / 2))
    yield "sloping map", GaussianFieldImputer(strategy="grid"), slope, slope, {}


def transform_cases():
    n = 480
    rows, flow, noise = np.arange(n), red(n), rng.normal(size=n)
    skewed = np.exp(0.7 * red(n, 0.8))
    table = gappy(np.column_stack([2 * flow + skewed, flow]), length=6)
    imputer = GaussianFieldImputer(covariates=[1])
    yield "covariates under the automatic logarithm", imputer, table, table, {}
    table = gappy(np.column_stack([np.exp(flow + 0.3 * noise), np.exp(flow / 4)]), length=6)
    imputer = GaussianFieldImputer(covariates=[1], power="log")
    yield "covariates under the plain logarithm", imputer, table, table, {}
    step = 25 * (rows >= 250) + np.exp(0.8 * np.sin(rows / 6) + 0.3 * red(n, 0.98) + 0.05 * noise)
    step[(rows % 40 > 34) | (np.abs(rows - 250) < 4)] = np.nan
    yield "step under the automatic logarithm", GaussianFieldImputer(), step, step, {}
    heading = gappy((5 * rows + 30 * flow) % 360, length=6)
    yield "angles", GaussianFieldImputer(kinds={0: "degrees"}), heading, heading, {}
    meter = gappy(np.cumsum(skewed) % 400, length=6)
    yield "meter", GaussianFieldImputer(kinds={0: "cumulative"}), meter, meter, {}
    ramps = gappy(np.clip(3 * np.sin(np.cumsum(np.exp(flow / 2)) / 3), -1, 1) + 0.01 * noise, 0.1)
    yield "PCHIP", GaussianFieldImputer(outliers=None), ramps, ramps, {}
    hours = pd.date_range("2024-03-21", periods=n, freq="h", tz="Europe/Berlin")
    is_office_hour = (hours.hour >= 8) & (hours.hour < 17)
    office = {
        "time": np.array([hour.isoformat() for hour in hours]),
        "load": gappy(10 * is_office_hour + 0.5 * red(n), length=6),
    }
    yield "local clock", GaussianFieldImputer(time="time"), office, office, {}
    sales = rng.normal(50, 10, 8).repeat(60) - 4 * flow + noise
    shops = {
        "shop": np.repeat([f"s{i}" for i in range(8)], 60),
        "day": np.tile(np.arange(60), 8),
        "price": flow,
        "sales": np.where(rows % 25 < 4, np.nan, sales),
    }
    imputer = GaussianFieldImputer(by="shop", time="day", covariates=["price"])
    yield "covariates in a panel", imputer, shops, shops, {}
    transformer = FunctionTransformer(fill_gaps, kw_args={"return_std": True})
    cycle = gappy(daily(240), length=4)
    yield "function", transformer, cycle, cycle, {}


def further_cases():
    n = 360
    rows, noise = np.arange(n), rng.normal(size=n)
    cut = gappy(daily(n).clip(8, 13))
    yield "censored", GaussianFieldImputer(censored=(8, 13)), cut, cut, {}
    causal = GaussianFieldImputer(censored=(8, 13), causal=True)
    yield "censored and causal", causal, cut, cut, {}
    text = {"nitrate": np.array([f"{x:.3f}" if x > 0.5 else "<0.5" for x in np.exp(red(n))])}
    yield "non-detects as text", GaussianFieldImputer(), text, text, {}
    samples = gappy(sensors(1440, 3), 0.3).reshape(-1, 12, 3)
    yield "batch", GaussianFieldImputer(strategy="batch"), samples[:100], samples[100:], {}
    rises = gappy(np.outer(0.1 * rows, [1, 2]) + sensors(n, 2), length=6)
    yield "related trends", GaussianFieldImputer(), rises, with_future(rises, 30), {}
    is_new = rows >= 300
    table = {"kind": np.where(is_new, "new", rng.choice(["a", "b"], n)), "y": red(n)}
    table["y"] = gappy(table["y"] + 5 * (table["kind"] == "a") + 9 * is_new, length=4)
    known = {name: column[~is_new] for name, column in table.items()}
    yield "new category", GaussianFieldImputer(covariates=["kind"]), known, table, {}
    calm, moved = gappy(noise), gappy(noise * np.where(is_new, 4, 1) + 8 * (rows > 330))
    yield "departure from the fit", GaussianFieldImputer(), calm, moved, {}
    by_day = np.where(rows % 24 < 5, np.nan, daily(n))
    yield "phases that are never observed", GaussianFieldImputer(), by_day, by_day, {}


def as_input(X):
    """A frame is stored as its columns, since its own pickle is tied to one version of pandas."""
    return pd.DataFrame(X) if isinstance(X, dict) else X


def fill_with_std(estimator, X, keywords):
    if isinstance(estimator, FunctionTransformer):
        return estimator.transform(X)
    fill = getattr(estimator, "impute", None) or estimator.predict
    return fill(as_input(X), return_std=True, **keywords)


FAMILIES = (
    series_cases,
    uneven_cases,
    table_cases,
    field_cases,
    mean_cases,
    transform_cases,
    further_cases,
)


def make_cases(families=FAMILIES):
    for family in families:
        for name, estimator, train, X, keywords in family():
            estimator.fit(as_input(train), **keywords)
            filled, std = np.float32(fill_with_std(estimator, X, keywords))
            yield name, (estimator, X, keywords, filled, std)


if __name__ == "__main__":
    version = GaussianFieldImputer().__getstate__()["_format_version"]
    with lzma.open(Path(__file__).with_name(f"format_{version}.pickle.xz"), "xb") as file:
        pickle.dump(dict(make_cases()), file, protocol=4)
