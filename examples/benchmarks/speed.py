"""Time the imputer against FFT pairs and against peers, within one run.

    pip install ".[benchmark]"
    python examples/benchmarks/speed.py [part ...]

The parts are peers, panel, serving, uneven, stations, lengths, shapes, huge, dask and maps.

Each time is the least of a few repeats. "huge", "dask" and "maps" take minutes, and are
not run by default.
"""

import argparse
import multiprocessing
import pickle
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import fft, ndimage, optimize, signal
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.model_selection import GridSearchCV

from sklearn_sde import GaussianFieldImputer, Response, SpectralDensityEstimator, fill_gaps
from sklearn_sde.datasets import make_field

CYCLES = {24: 3.0, 12: 1.0, 168: 1.0}  # period: amplitude


def make_series(n, rng, phases=None):
    """Return AR(1) plus three sines plus noise."""
    x = signal.lfilter([1], [1, -0.95], rng.normal(0, 0.3, n))
    phases = phases or rng.uniform(0, 2 * np.pi, len(CYCLES))
    for (period, amplitude), phase in zip(CYCLES.items(), phases, strict=True):
        x += amplitude * np.sin(2 * np.pi / period * np.arange(n) + phase)
    x += rng.normal(0, 0.3, n)
    return x


def make_gaps(n, rng):
    """Hide 40 points at a random place in every 200."""
    hidden = np.zeros(n, bool)
    starts = 200 * np.arange(n // 200) + rng.integers(0, 160, n // 200)
    hidden[starts[:, None] + np.arange(40)] = True
    return hidden


def make_cloudy_field(shape, rng):
    """Return red noise, with power falling as k**-(axes + 1), and clouds over 20%."""
    squared = sum(f**2 for f in np.ix_(*map(fft.fftfreq, shape)))
    field = make_field((squared + 1e-4) ** (-(len(shape) + 1) / 2), random_state=rng)
    clouds = ndimage.gaussian_filter(rng.normal(size=shape), shape[0] / 32)
    return field / field.std() + rng.normal(0, 0.05, shape), clouds > np.quantile(clouds, 0.8)


def make_case(name):
    rng = np.random.default_rng(0)
    if name in ("512 x 512", "128 x 128 x 128"):
        return make_cloudy_field([int(n) for n in name.split("x")], rng)
    if name in ("10000 x 8 table", "10000 x 100 table"):
        width = int(name.split()[2])
        factors = np.column_stack([make_series(10**4, rng) for _ in range(5)])
        own = np.column_stack([make_series(10**4, rng) for _ in range(width)])
        hidden = np.column_stack([make_gaps(10**4, rng) for _ in range(width)])
        return factors @ rng.normal(size=(5, width)) + own, hidden
    if name == "12 x 16000 table":
        x = rng.normal(size=(12, 2)).cumsum(axis=0) @ rng.normal(size=(2, 16000))
        return x + rng.normal(0, 0.3, x.shape), rng.random(x.shape) < 0.2
    length, _, pattern = name.partition(", ")
    n = int(length)
    x, hidden = make_series(n, rng), make_gaps(n, rng)
    if pattern.endswith("scattered"):
        hidden = rng.random(n) < int(pattern[:2]) / 100
    elif pattern == "one gap of a quarter":
        hidden = np.abs(np.arange(n) - n / 2) < n / 8
    return x, hidden


def timed(function, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def peak_gib():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**30 if sys.platform == "darwin" else 2**20)


def rmse(filled, x, hidden):
    return np.sqrt(np.mean((filled - x)[hidden] ** 2))


def measure(name):
    """Time one case. It runs in a process of its own, so that the memory is its own."""
    x, hidden = make_case(name)
    gappy, repeats = np.where(hidden, np.nan, x), 1 if x.size > 10**6 or x.ndim > 1 else 3
    axes = (0,) if "table" in name else tuple(range(x.ndim))
    imputer = GaussianFieldImputer(strategy="grid" if len(axes) > 1 else "auto")
    job, filled = timed(lambda: imputer.fit_transform(gappy), repeats)
    gib = peak_gib()
    # A prime length is compared with the fast length next to it, which is the harder test.
    lengths = [fft.next_fast_len(x.shape[axis], True) for axis in axes]
    pair, _ = timed(lambda: fft.irfftn(fft.rfftn(x, lengths, axes), lengths, axes), 10)
    fit, _ = timed(lambda: imputer.fit(gappy), repeats)
    fill, _ = timed(lambda: imputer.transform(gappy), repeats)
    std, _ = timed(lambda: imputer.impute(gappy, return_std=True), repeats)
    score, _ = timed(lambda: imputer.score(gappy), repeats)
    return (
        f"{name:30}{job / pair:10.0f}{fill / fit:10.1f}{std / fit:10.1f}{score / fit:10.1f}"
        f"{gib:8.2f}{job:9.3f}{rmse(filled, x, hidden):8.3f}"
    )


def fill_with_celerite(gappy, times=None):
    """Fit the amplitudes, dampings and noise of the true terms by L-BFGS, then predict."""
    from celerite2 import GaussianProcess, terms

    times, seen = np.arange(len(gappy), dtype=float) if times is None else times, ~np.isnan(gappy)

    def process(log_parameters):
        variance, decay, noise, *cycles = np.exp(log_parameters)
        kernel = terms.RealTerm(a=variance, c=decay)
        for period, sigma, quality in zip(CYCLES, cycles[::2], cycles[1::2], strict=True):
            kernel += terms.SHOTerm(sigma=sigma, rho=period, Q=quality)
        return GaussianProcess(kernel, times[seen], diag=noise, mean=np.nanmean(gappy))

    start = np.log([1, 0.1, 0.1, *[1, 100] * len(CYCLES)])
    best = optimize.minimize(
        lambda parameters: -process(parameters).log_likelihood(gappy[seen]),
        start,
        method="L-BFGS-B",
        bounds=[(-10, 15)] * len(start),
    )
    return process(best.x).predict(gappy[seen], times)


def fill_with_statsmodels(gappy, drifting=False):
    """Fit AR(1), noise and cycles of the true periods, then smooth.

    Fixed cycles are the true model, and the quickest; drifting ones are the default.
    """
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = UnobservedComponents(
        gappy - np.nanmean(gappy),
        irregular=True,
        autoregressive=1,
        freq_seasonal=[{"period": period, "harmonics": 1} for period in CYCLES],
        stochastic_freq_seasonal=[drifting] * len(CYCLES),
    )
    with warnings.catch_warnings(action="ignore"):
        result = model.fit([0.5, *[1e-3] * (drifting * len(CYCLES)), 0.5, 0.5], disp=False)
    return result.smoother_results.smoothed_forecasts[0] + np.nanmean(gappy)


def compare_with_peers():
    """Sum times and squared errors over five records, since one has only 50 gaps."""
    fillers = {
        "ours": lambda gappy: GaussianFieldImputer().fit_transform(gappy),
        "celerite2": fill_with_celerite,
        "statsmodels, fixed cycles": fill_with_statsmodels,
        "statsmodels, drifting cycles": lambda gappy: fill_with_statsmodels(gappy, True),
    }
    totals = {name: np.zeros(2) for name in fillers}
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x, hidden = make_series(10**4, rng), make_gaps(10**4, rng)
        for name, filler in fillers.items():
            seconds, filled = timed(partial(filler, np.where(hidden, np.nan, x)), 3)
            totals[name] += seconds, rmse(filled, x, hidden) ** 2
    ours = totals.pop("ours")
    print(f"ours on 10000 points: {ours[0] / 5:.3f} s")
    print(f"{'peer on 10000 points':30}   its time / ours   our error / its")
    for name, (seconds, squared) in totals.items():
        print(f"{name:30}{seconds / ours[0]:18.1f}{np.sqrt(ours[1] / squared):18.3f}")


def make_uneven(n, rng):
    """Return the process of `make_series` at random times, and those times."""
    times = np.sort(rng.uniform(0, n, n))
    keep, x = 0.95 ** np.diff(times, prepend=-np.inf), rng.normal(0, 0.96, n)
    x *= np.sqrt(1 - keep**2)
    for i in range(1, n):
        x[i] += keep[i] * x[i - 1]
    for period, amplitude in CYCLES.items():
        x += amplitude * np.sin(2 * np.pi / period * times + rng.uniform(0, 2 * np.pi))
    return x + rng.normal(0, 0.3, n), times


def measure_uneven(n):
    """Fit and fill at random times, beside celerite2 unless that would take minutes."""
    rng = np.random.default_rng(0)
    (x, times), hidden = make_uneven(n, rng), make_gaps(n, rng)
    gappy = np.where(hidden, np.nan, x)
    seconds, filled = timed(partial(fill_gaps, gappy, times=times), 1 if n > 10**5 else 3)
    line = f"{n} uneven points: {seconds:.2f} s, {peak_gib():.2f} GiB"
    if n > 10**5:
        return line
    theirs, other = timed(partial(fill_with_celerite, gappy, times), 1)
    ratio = rmse(filled, x, hidden) / rmse(other, x, hidden)
    return f"{line}; celerite2 takes {theirs / seconds:.1f} times as long; error {ratio:.3f} of its"


def compare_panel():
    """Fill a thousand series of 200 rows as a long table, and as the rows of an array."""
    rng = np.random.default_rng(0)
    rows = np.array([make_series(200, rng) for _ in range(1000)])
    rows[rng.random(rows.shape) < 0.2] = np.nan
    sites, hours = [f"site {i}" for i in range(1000)], pd.date_range("2024", periods=200, freq="h")
    index = pd.MultiIndex.from_product([sites, hours], names=["site", "time"])
    table = (
        pd.DataFrame({"value": rows.ravel()}, index).reset_index().sample(frac=1, random_state=0)
    )
    panel, _ = timed(lambda: fill_gaps(table), 3)
    array, _ = timed(lambda: fill_gaps(rows, estimator__layout="rows"), 3)
    ratio = panel / array
    print(f"1000 series of 200 rows: {panel:.2f} s, {ratio:.1f} times that of layout='rows'")


def make_sensors(n, rng):
    """Return seven hourly columns that share two drivers, with a fifth of the cells missing."""
    drivers = np.column_stack([make_series(n, rng) for _ in range(2)])
    own = signal.lfilter([1], [1, -0.9], rng.normal(0, 0.3, (n, 7)), axis=0)
    table = pd.DataFrame(drivers @ rng.normal(size=(2, 7)) + own).add_prefix("sensor ")
    hidden = rng.random(table.shape) < 0.2
    hidden[8000, 0] = True
    return table.mask(hidden).set_axis(pd.date_range("2024", periods=n, freq="h"))


def compare_serving():
    """Time a fitted imputer on new rows, a causal fill, and a search."""
    rng = np.random.default_rng(0)
    table = make_sensors(9000, rng)
    train, new = table[:8000], table[8000:]
    fit, ours = timed(lambda: GaussianFieldImputer().fit(train), 2)
    with warnings.catch_warnings(action="ignore"):
        peer = IterativeImputer(random_state=0).fit(train)
    for rows in (1, 24, 1000):
        seconds = [timed(partial(model.transform, new[:rows]), 15)[0] for model in (ours, peer)]
        ratio = seconds[0] / seconds[1]
        print(f"{rows} new rows: {seconds[0]:.4f} s, {ratio:.2f} times IterativeImputer's time")
    first, _ = timed(partial(pickle.loads(pickle.dumps(ours)).transform, new[:1]), 1)
    print(f"first call after unpickling: {first / fit:.3f} of a fit")

    gappy = np.where(make_gaps(10**5, rng), np.nan, make_series(10**5, rng))
    causal, usual = (timed(partial(fill_gaps, gappy, causal=c), 3)[0] for c in (True, False))
    print(f"causal fill of 100000 points: {causal / usual:.1f} times the ordinary one")

    search = GridSearchCV(GaussianFieldImputer(), {"estimator__sigma": [1, 2, 4]}, cv=5)
    seconds, _ = timed(partial(search.fit, train), 1)
    fits = 5 * search.cv_results_["mean_fit_time"].sum() + search.refit_time_
    print(f"search: {seconds / fits:.2f} times its 16 fits")


def measure_lazy(millions):
    """Fill a Dask array that is made block by block, and never held whole."""
    import dask.array as da

    def block(block_id=None):
        rng, n = np.random.default_rng(block_id[0]), 1_008_000  # whole weeks
        x = make_series(n, rng, phases=(0, 1, 2))
        return np.column_stack([x, np.where(make_gaps(n, rng), np.nan, x)])

    both = da.map_blocks(block, chunks=((1_008_000,) * millions, (2,)), meta=np.empty((0, 0)))
    x, gappy = both[:, 0], both[:, 1]
    error = da.sqrt(da.mean((fill_gaps(gappy) - x) ** 2)).compute(scheduler="synchronous")
    line = f"{millions} million points from Dask: {peak_gib():.2f} GiB"
    if millions < 10:
        ratio = error / np.sqrt(np.mean((fill_gaps(gappy.compute()) - x.compute()) ** 2))
        line += f", error {ratio:.4f} times that of the fill in memory"
    return line


def make_lazy_map(side):
    """Return a map that repeats a periodic field under ever new clouds, and its gappy copy."""
    import dask.array as da

    def block(block_id=None):
        i, j = (1024 * (k % 2) for k in block_id[1:])
        x = make_cloudy_field((2048, 2048), np.random.default_rng(0))[0][i : i + 1024, j : j + 1024]
        hidden = make_cloudy_field(x.shape, np.random.default_rng(block_id))[1]
        return np.stack([x, np.where(hidden, np.nan, x)])

    chunks = (1024,) * (side // 1024)
    return da.map_blocks(block, chunks=((2,), chunks, chunks), meta=np.empty((0, 0, 0)))


def compare_lazy_maps(sides=(2048, 4096)):
    """Fill maps, each on a new cluster, and the smallest in memory too."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["worker_dashboard_address"] = "127.0.0.1:0"
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}

    def error(x, gappy):
        return float(np.sqrt(((fill_gaps(gappy, strategy="grid") - x) ** 2).mean()))

    results = []
    for side in sides:
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            seconds, result = timed(partial(error, *make_lazy_map(side)), 1)
            gib = max(client.run(peak_gib).values())
        print(f"{side} x {side} map on two workers: {gib:.2f} GiB each at most, {seconds:.0f} s")
        results.append(result)
    ratio = results[0] / error(*make_lazy_map(sides[0]).compute())
    print(f"{sides[0]} x {sides[0]} map in memory: {peak_gib():.2f} GiB")
    print(f"from Dask, its error is {ratio:.4f} times as large")


CASES = {
    "lengths": ["200", "1000", "10000", "100000", "1000000", "512 x 512"],
    "shapes": [
        "100003, prime",
        "100000, 50% scattered",
        "100000, 90% scattered",
        "100000, one gap of a quarter",
        "10000 x 8 table",
        "10000 x 100 table",
        "12 x 16000 table",
    ],
    "huge": ["10000000", "128 x 128 x 128"],
}


def compare_stations():
    """Map 256 x 256 cells from 10,000 stations, and from the same field behind masks."""
    rng = np.random.default_rng(0)
    x, clouds = make_cloudy_field((256, 256), rng)
    response = Response.points([np.arange(256)] * 2, rng.uniform(0, 255, (10**4, 2)))
    cases = {
        "10000 stations": (response, response.matrix @ x.ravel() + rng.normal(0, 0.05, 10**4)),
        "10000 of the cells": (None, np.where(rng.random(x.shape) < 10**4 / x.size, x, np.nan)),
        "clouds over 20%": (None, np.where(clouds, np.nan, x)),
    }

    def run(response, data, return_std):
        return SpectralDensityEstimator(response=response).fit(data).predict(data, return_std)

    print(f"{'256 x 256 map from':30}   seconds  with std   stations / this, and with std")
    stations = None
    for name, case in cases.items():
        own = np.array([timed(partial(run, *case, std), 2)[0] for std in (False, True)])
        stations = own if stations is None else stations
        print(f"{name:30}" + "".join(f"{value:10.2f}" for value in (*own, *stations / own)))


COMPARISONS = {
    "stations": compare_stations,
    "peers": compare_with_peers,
    "panel": compare_panel,
    "serving": compare_serving,
    "maps": compare_lazy_maps,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["peers", "lengths", "shapes"])
    parts = parser.parse_args().parts
    if unknown := set(parts) - {*COMPARISONS, *CASES, "uneven", "dask"}:
        known = ", ".join([*COMPARISONS, *CASES, "uneven", "dask"])
        parser.error(f"unknown part {unknown.pop()!r}; choose from {known}")
    names = [name for part in parts for name in CASES.get(part, [])]
    if names:
        print(f"{'case':30} FFT pairs  fill/fit   std/fit score/fit     GiB  seconds   error")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for line in pool.map(measure, names):
            print(line, flush=True)
        for line in pool.map(measure_uneven, (10**5, 10**6) if "uneven" in parts else ()):
            print(line, flush=True)
        for line in pool.map(measure_lazy, (4, 16) if "dask" in parts else ()):
            print(line, flush=True)
    for part in filter(COMPARISONS.get, parts):
        COMPARISONS[part]()
