"""What the fitted mean does not settle for a new record: its level, its drift and its far ends.

Once a trend or steps are taken out, a spectrum may be all but white. It would then hold a fill to
the mean, even between neighbours that lie far from it. So a record that departs gets a random walk.
"""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from scipy import fft, linalg, ndimage

from .._utils.linalg import TINY
from .spectrum import SpectrumModel

LEVEL_TEST = 3.0  # standard errors by which a record's mean may miss the training mean
NEW_LEVEL = 100.0  # the prior variance of a level that does, over that of the mean
BLOCKS = 256  # in the whole series
FEWEST = 8  # of those, which must be observed
REACH = 2  # cycles in a block, beyond which its mean shows next to nothing
STEEPEST = 4.0  # exponent with which a spectrum runs on below the grid's lowest frequency
NUGGET = 1e-10  # of the variance; keeps the covariance of noise-free data regular
HORIZONS = 16  # forecasts' lengths between a series' ends; with fewer, trends turn back early

SLOWEST = 256  # cosines along each axis, on which a walk is sought
EVIDENCE = 12.0  # nats that it must gain
STRENGTHS = np.geomspace(1, 1e12, 49)  # that are tried, over the power of the slowest swings


def moved_share(total: np.ndarray, variance: np.ndarray, test: float = LEVEL_TEST) -> np.ndarray:
    """Return how far a level counts as moved, from 0 to 1, given a sum that should be 0."""
    return np.clip(total**2 / np.maximum(test**2 * variance, TINY), 1, 2) - 1


def moved_level(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the prior mean and variance of a level, given the readings' mean and its variance.

    Both are 0 while the spectrum explains that mean, and grow from there without a jump.
    """
    share = moved_share(mean, variance)
    return share * mean, share * NEW_LEVEL * variance


def trend_drift(model: SpectrumModel, slopes: np.ndarray) -> float:
    """Return the variance for each step of the walk that follows such a slope best."""
    shock = np.exp(np.log(model.spectrum).mean())
    return float((np.sum((slopes / model.scale) ** 2) ** 2 * shock) ** (1 / 3))


def drift_shown(model: SpectrumModel, pulls: np.ndarray, step: float, density: float) -> float:
    """Return the variance for each step of the likeliest walk, or 0 if there is no clear need.

    `pulls` is ``R' C^-1 d`` for a stack of records, whose rows are `step` cells apart and hold
    `density` readings in each cell. Cosines are nearly independent under both models.
    """
    shape, grid = pulls.shape[1:], model.grid
    steps = step, *[1] * (len(shape) - 1)
    f = np.ix_(*(np.arange(n)[:SLOWEST] / (2 * n * s) for n, s in zip(shape, steps, strict=True)))
    squares = fft.dctn(pulls, axes=grid.axes, norm="ortho")[:, *[slice(SLOWEST)] * len(f)] ** 2
    modes = (np.rint(own.clip(0, 0.5) * (n - 1)) for own, n in zip(f, grid.shape, strict=True))
    power = model.spectrum[*(own.astype(int) for own in modes)] + model.noise * (1 / density - 1)
    ratios = (squares.mean(axis=0) * power / step).ravel()[1:]  # the level is tested on its own
    shares = (_walk(f, NUGGET) / power).ravel()[1:]
    rates = STRENGTHS / shares.max(initial=1e-12)
    added = np.outer(rates, shares)
    gains = len(pulls) * np.sum(ratios * added / (1 + added) - np.log1p(added), axis=1) / 2
    return float(rates[gains.argmax()]) * (gains.max() > EVIDENCE)


def drifting(model: SpectrumModel, rate: float) -> SpectrumModel:
    """Return the model with a walk of this variance for each step added, and so needing none."""
    grid, spacing = model.grid, model.geometry.spacing
    axes = [model.frequencies] if grid.ndim == 1 else model.frequencies
    walk = _walk(np.ix_(*map(np.multiply, axes, spacing)), 0.5 / max(grid.shape))
    sides = grid.multiplicity if grid.ndim == 1 else 1.0
    psd = model.psd + rate * model.scale**2 * prod(spacing) * sides * walk
    return replace(model, psd=psd, drift=0.0)


def _walk(f: tuple[Any, ...], knee: float) -> np.ndarray:
    """Return the spectrum of Brownian motion, or of a Brownian field."""
    squared = sum((2 * np.pi * own) ** 2 for own in (*f, knee))
    return squared ** (-(len(f) + 1) / 2)


def unwrap(model: SpectrumModel, filled: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return what to add to the mean, and to the variance, of each row of a filled series.

    Only the rows before the first that is `seen`, and after the last, change. On the periodic
    grid a forecast is drawn to the first values, and is too sure of itself. A longer grid would be
    slow to solve. But only the slow swings feel the other end, so the means of a few hundred
    blocks are forecast on both grids, and the difference is added.
    """
    n, result = len(filled), np.zeros((2, len(filled)))
    first, stop = int(seen.argmax()), n - int(seen[::-1].argmax())
    grid, span = model.grid_for((n,)), stop - first
    wanted, count = span + HORIZONS * (n - span), min(BLOCKS * span // n, span)
    if grid.size >= wanted or count < FEWEST or np.isnan(filled).all():
        return result
    known = np.flatnonzero(~np.isnan(filled))
    width, whole = span / count, np.interp(np.arange(first, stop), known, filled[known])
    sums = np.append(0, np.cumsum(whole - model.mean)) / model.scale
    means = np.diff(np.interp(width * np.arange(count + 1), np.arange(span + 1), sums)) / width
    blocks = np.arange(-np.ceil(first / width) - 1, np.ceil((n - first) / width) + 1).astype(int)
    is_known = (blocks >= 0) & (blocks < count)

    spectrum = model.spectrum_on(grid)[: int(REACH * grid.size / width) + 3]
    factor = -(-wanted // grid.size)
    short = _forecast(spectrum, grid.size, width, means, is_known)
    long = _forecast(_stretched(spectrum, factor), factor * grid.size, width, means, is_known)
    rows = np.flatnonzero((np.arange(n) < first) | (np.arange(n) >= stop))
    centres = first + width * (blocks + 0.5) - 0.5
    # The change grows from 0 at the outermost values, and not at the centres of their blocks.
    centres[is_known] = np.linspace(first, stop - 1, count)
    for row, change, unit in zip(result, long - short, (model.scale, model.scale**2), strict=True):
        row[rows] = unit * np.interp(rows, centres, change * ~is_known)
    result[1] = result[1].clip(0)  # which could else cancel all of a small variance
    return result


def _stretched(spectrum: np.ndarray, factor: int) -> np.ndarray:
    """Move a spectrum to a grid that is so many times as long. Lines stay on their modes."""
    continuum = np.minimum(ndimage.median_filter(spectrum[1:], 7, mode="nearest"), spectrum[1:])
    k = np.maximum(np.arange(factor * len(continuum) + 1), 0.5) / factor
    slope = np.clip(np.log2(continuum[0] / continuum[1]), 0, STEEPEST)
    log_power = np.interp(np.log(k), np.log1p(np.arange(len(continuum))), np.log(continuum))
    result = np.exp(log_power) * np.minimum(k, 1) ** -slope
    result[factor::factor] += factor * (spectrum[1:] - continuum)
    return result


def _forecast(
    spectrum: np.ndarray, size: int, width: float, means: np.ndarray, is_known: np.ndarray
) -> np.ndarray:
    """Return each block's mean and variance, given the low modes of a grid of this size."""
    cycles = np.arange(len(spectrum)) * width / size
    power = 2 * spectrum * np.sinc(cycles) ** 2 / size
    power[0] = power.sum()  # leaves the level to the data
    kernel = np.cos(2 * np.pi * np.outer(np.arange(len(is_known)), cycles)) @ power
    cross = linalg.toeplitz(kernel)[is_known]
    known = cross[:, is_known] + NUGGET * kernel[0] * np.eye(len(means))
    weights = linalg.cho_solve(linalg.cho_factor(known), cross)
    return np.array([means @ weights, kernel[0] - np.sum(weights * cross, axis=0)])
