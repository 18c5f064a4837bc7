"""Hunt for silent failures: fill every process, at every length, under every mask.

    python examples/benchmarks/sweep.py [--seeds 10] [--lengths 30 200] [--only TEXT]

Each combination is pooled over the seeds. `ratio` is the fill's RMS error over that of
linear interpolation, which counts as at least 1% of the record's spread. `coverage` is the
share of the hidden values in the 95% interval.
"""

import argparse
import itertools
import time
import warnings
import zlib

import numpy as np
import pandas as pd
from scipy import ndimage, signal

from sklearn_sde import fill_gaps

LENGTHS = (30, 200, 1000, 5000)
LEAST_ERROR = 0.01  # of the record's spread; below it, a ratio of errors means nothing
MIN_OBSERVED_VALUES = 4  # that a scattered mask leaves


def red_noise(n, rng, memory):
    """Return AR(1) of unit variance."""
    shocks = np.sqrt(1 - memory**2) * rng.normal(size=n)
    shocks[0] = rng.normal()
    return signal.lfilter([1], [1, -memory], shocks)


def sine(n, rng, period):
    return np.sin(2 * np.pi * (np.arange(n) / period + rng.random()))


def blurred(n, rng):
    """Return noise of unit variance, smoothed over 4 to 12 samples."""
    width = rng.uniform(4, 12)
    smooth = ndimage.gaussian_filter1d(rng.normal(size=n + 200), width, truncate=8)
    return smooth[100:-100] * np.sqrt(2 * np.sqrt(np.pi) * width)


def noisy_cycle(n, rng):
    return 3 * sine(n, rng, rng.uniform(12, 60)) + red_noise(n, rng, 0.8) / 2


def harmonics(n, rng):
    period = rng.choice([24, 48, 96])
    cycle = sum(sine(n, rng, period / order) / order for order in (1, 2, 3))
    return cycle + 0.03 * rng.normal(size=n).cumsum() + rng.normal(0, 0.05, n)


def steps(n, rng):
    jumps = np.zeros(n)
    jumps[rng.choice(n, 2 + n // 200, replace=False)] = rng.normal(size=2 + n // 200)
    return jumps.cumsum() + rng.normal(0, 0.03, n)


def growth(n, rng):
    return np.exp(np.linspace(0, rng.uniform(1, 4), n) + rng.normal(0, 0.01, n))


def parabola(n, rng):
    return np.polyval(rng.normal(size=3), np.linspace(-1, 1, n))


PROCESSES = {
    ("cycles", "cycle in red noise"): noisy_cycle,
    ("cycles", "harmonics on a walk"): harmonics,
    ("walks", "random walk"): lambda n, rng: rng.normal(size=n).cumsum(),
    ("walks", "red noise"): lambda n, rng: red_noise(n, rng, 0.9),
    ("smooth", "blurred noise"): lambda n, rng: blurred(n, rng) + rng.normal(0, 0.01, n),
    ("smooth", "integrated walk"): lambda n, rng: rng.normal(size=n).cumsum().cumsum(),
    ("steps", "steps"): steps,
    ("trends", "noisy line"): lambda n, rng: np.linspace(0, 1, n) + rng.normal(0, 0.02, n),
    ("trends", "growth"): growth,
    ("noise-free", "pure sine"): lambda n, rng: sine(n, rng, rng.uniform(12, 60)),
    ("noise-free", "parabola"): parabola,
}


def scattered(share):
    def mask(n, rng):
        return rng.permutation(n) >= max(round((1 - share) * n), MIN_OBSERVED_VALUES)

    return mask


def short_blocks(n, rng):
    """Hide one of every five blocks, of 2% of the record but at least 3 samples."""
    length = max(3, n // 50)
    block = np.arange(n) // length
    return block % 5 == rng.integers(0, 5, n)[block // 5]


def long_block(n, rng):
    start = rng.integers(n // 10, n // 2)
    return (np.arange(n) >= start) & (np.arange(n) < start + n // 3)


def every_kth(n, rng):
    k = rng.integers(2, min(n // 6, 12) + 1)
    return np.arange(n) % k != rng.integers(k)


def bursts(n, rng):
    period = rng.integers(6, min(n // 3, 30) + 1)
    return (np.arange(n) + rng.integers(period)) % period >= rng.integers(2, 4)


def one_end(n, rng):
    hidden = np.arange(n) >= n - n // 5
    return hidden[::-1] if rng.random() < 0.5 else hidden


MASKS = {
    ("scattered", "30% scattered"): scattered(0.3),
    ("scattered", "80% scattered"): scattered(0.8),
    ("scattered", "95% scattered"): scattered(0.95),
    ("blocks", "short blocks"): short_blocks,
    ("blocks", "a third in one block"): long_block,
    ("regular", "every k-th kept"): every_kth,
    ("regular", "bursts kept"): bursts,
    ("one-sided", "a fifth at one end"): one_end,
}


def make_case(process, length, mask, seed):
    """Return a record and its hidden cells, which depend on these arguments alone."""
    rng = np.random.default_rng([seed, length, zlib.crc32(f"{process[1]}, {mask[1]}".encode())])
    return PROCESSES[process](length, rng), MASKS[mask](length, rng)


def measure(truth, hidden):
    """Return our and linear interpolation's mean square error, the coverage and the time."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filled, std = fill_gaps(np.where(hidden, np.nan, truth), return_std=True)
    seconds = time.perf_counter() - start
    times = np.arange(len(truth))
    linear = np.interp(times, times[~hidden], truth[~hidden])
    return {
        "ours": np.mean((filled - truth)[hidden] ** 2) / truth.var(),
        "linear": np.mean((linear - truth)[hidden] ** 2) / truth.var(),
        "coverage": np.mean((np.abs(filled - truth) <= 1.96 * std)[hidden]),
        "warned": float(bool(caught)),
        "seconds": seconds,
    }


def sweep(seeds=10, lengths=LENGTHS, only=""):
    """Return a row for each combination whose process or mask has `only` in its name."""
    rows = []
    for process, length, mask in itertools.product(PROCESSES, lengths, MASKS):
        if only not in " ".join((*process, *mask)):
            continue
        cases = (make_case(process, length, mask, seed) for seed in range(seeds))
        pooled = pd.DataFrame(measure(*case) for case in cases).mean()
        ratio = np.sqrt(pooled.pop("ours") / max(pooled.pop("linear"), LEAST_ERROR**2))
        rows.append(
            {"process_family": process[0], "process": process[1], "length": length}
            | {"mask_family": mask[0], "mask": mask[1], "ratio": ratio, **pooled}
        )
    return pd.DataFrame(rows)


def report(rows, n_worst=10):
    """Print the worst combinations, and a summary of each family."""
    worst = rows.nlargest(n_worst, "ratio").drop(columns=["process_family", "mask_family"])
    print(f"The worst of {len(rows)} combinations")
    print(worst.round(2).to_string(index=False))
    for family in ("process_family", "mask_family", "length"):
        summary = rows.groupby(family, sort=False).agg(
            median_ratio=("ratio", "median"),
            worst_ratio=("ratio", "max"),
            coverage=("coverage", "mean"),
            lowest_coverage=("coverage", "min"),
            warned=("warned", "mean"),
            seconds=("seconds", "mean"),
        )
        print(f"\n{summary.round(3).reset_index().to_string(index=False)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--lengths", type=int, nargs="+", default=LENGTHS)
    parser.add_argument("--only", default="", help="a part of a process's or a mask's name")
    report(sweep(**vars(parser.parse_args())))
