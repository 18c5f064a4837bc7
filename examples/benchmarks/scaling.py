"""Hunt for slow surprises: time many kinds of job, at a usual size and at ten times that.

    python examples/benchmarks/scaling.py [--size 10000] [--std] [--only TEXT]

Each job departs from the plain series in its process, mask, times, errors or shape, and has as
many cells. "Cost" is its time over the plain one's, and "growth" the time at ten times the size
over that at the usual one.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import ndimage
from speed import make_cloudy_field, make_gaps, make_series, make_uneven, timed
from sweep import MASKS, PROCESSES

from sklearn_sde import GaussianFieldImputer


def series(n, rng, process=make_series, mask=make_gaps):
    return np.where(mask(n, rng), np.nan, process(n, rng)), {}


def at_times(n, rng, make_times):
    return series(n, rng)[0], {"times": make_times(np.arange(n, dtype=float), rng)}


def at_random_times(n, rng):
    x, times = make_uneven(n, rng)
    return np.where(make_gaps(n, rng), np.nan, x), {"times": times}


def with_errors(n, rng, low, high):
    errors = np.exp(rng.uniform(np.log(low), np.log(high), n))
    return rng.normal(series(n, rng)[0], errors), {"errors": errors}


def table(n, rng, width):
    x = np.column_stack([make_series(n // width, rng) for _ in range(2)])
    x = x @ rng.normal(size=(2, width))
    return np.where(rng.random(x.shape) < 0.2, np.nan, rng.normal(x, 0.5)), {}


def field(n, rng, ndim, is_smooth):
    shape = (round(n ** (1 / ndim)),) * ndim
    x, clouds = make_cloudy_field(shape, rng)
    if is_smooth:
        x = ndimage.gaussian_filter(rng.normal(size=shape), 3)
    return np.where(clouds, np.nan, x), {"strategy": "grid"}


TIMES = {
    "one late stamp": lambda t, rng: t + 0.3 * (t == len(t) // 2),
    "jitter": lambda t, rng: t + rng.normal(0, 0.1, len(t)),
    "two rates": lambda t, rng: np.minimum(t, (t + len(t) // 2) / 2),
}
JOBS = {
    "plain": series,
    **{f"process: {key[1]}": partial(series, process=make) for key, make in PROCESSES.items()},
    **{f"mask: {key[1]}": partial(series, mask=make) for key, make in MASKS.items()},
    **{f"times: {name}": partial(at_times, make_times=make) for name, make in TIMES.items()},
    "times: random": at_random_times,
    "errors: tiny": partial(with_errors, low=1e-5, high=1e-5),
    "errors: varied": partial(with_errors, low=0.01, high=3),
    **{f"shape: {width} columns": partial(table, width=width) for width in (4, 20, 100)},
    "shape: map": partial(field, ndim=2, is_smooth=False),
    "shape: smooth map": partial(field, ndim=2, is_smooth=True),
    "shape: cube": partial(field, ndim=3, is_smooth=False),
    "shape: smooth cube": partial(field, ndim=3, is_smooth=True),
}


def fill(X, std, strategy="auto", **given):
    return GaussianFieldImputer(strategy=strategy).fit(X, **given).impute(X, std, **given)


def seconds(name, size, std):
    """Return the least time of a job, and whether it warned."""
    X, keywords = JOBS[name](size, np.random.default_rng(0))
    job = partial(fill, X, std, **keywords)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        first = timed(job, 1)[0]
        return min(first, timed(job, 2)[0]) if first < 1 else first, bool(caught)


def compare(size, std, only):
    rows = {}
    for name in JOBS:
        if name == "plain" or only in name:
            (usual, large), warned = zip(
                *(seconds(name, n, std) for n in (size, 10 * size)), strict=True
            )
            rows[name] = {"seconds": usual, "at 10x": large, "warned": any(warned)}
    result = pd.DataFrame.from_dict(rows, orient="index")
    result["cost"] = result["seconds"] / rows["plain"]["seconds"]
    result["cost at 10x"] = result["at 10x"] / rows["plain"]["at 10x"]
    return result.assign(growth=result["at 10x"] / result["seconds"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=10**4)
    parser.add_argument("--std", action="store_true", help="with error bars")
    parser.add_argument("--only", default="", help="a part of a job's name")
    print(compare(**vars(parser.parse_args())).round(2).to_string())
