"""Fills that never look ahead, block by block.

On a grid they come from a Kalman filter on a long autoregression, and at uneven times from a
window that slides over the readings.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import blas, cho_solve, solve_triangular

from ..._utils.linalg import TINY, DenseCholesky, cholesky
from ..mean import moved_share

PAST_CELLS, WINDOW_CELLS = 384, 256  # that a sliding window looks back on, and takes at once
BLOCK_CELLS = 96  # filtered at once; fewer cost more calls, and more a larger factor
LEVEL_VARIANCE = 100.0  # of an unknown level, which the rows of the past then set
LEVEL_TEST = 4.0  # standard errors by which a running mean may miss the training mean
NUGGET = 1e-6  # white variance that keeps the autoregression of noise-free data stable


@dataclass(frozen=True)
class Filter:
    """The law of a block of rows given the `order` rows before it, cells counted row by row."""

    width: int
    prior: np.ndarray  # the covariance of `order` rows, where nothing is known
    forecast: np.ndarray  # (order * width, block): from those rows to the block's mean
    innovation: np.ndarray  # the block's covariance given those rows
    most: np.ndarray  # the variance that a column's error cannot exceed
    free_level: bool  # whether the level is set by the data, and not known to be 0

    @classmethod
    def of(cls, kernel: np.ndarray, free_level: bool) -> Self:
        """Return the autoregression that has a kernel's covariance at all of its lags."""
        order, width = len(kernel) // 2, kernel.shape[1]
        n_past, n_rows = order * width, max(BLOCK_CELLS // width, 1)
        cells = np.arange(n_past + width)
        joint = covariance(kernel + free_level * LEVEL_VARIANCE * np.eye(width), cells, cells)
        joint[cells, cells] += NUGGET
        factor = cholesky(joint)
        weights = cho_solve((factor[:n_past, :n_past], True), joint[:n_past, n_past:]).T

        # Each row less its regression on the rows before is an independent shock.
        rows = np.zeros((n_rows * width, n_past + n_rows * width))
        for start in range(0, len(rows), width):
            rows[start : start + width, start : start + len(cells)] = np.c_[-weights, np.eye(width)]
        shocks = np.kron(np.eye(n_rows), factor[n_past:, n_past:])
        forecast, spread = (
            solve_triangular(rows[:, n_past:], b, lower=True) for b in (-rows[:, :n_past], shocks)
        )
        # Two values of a column differ by at most this much, whatever its level.
        most = 2 * kernel[order].diagonal()
        prior = joint[:n_past, :n_past]
        return cls(
            width, prior, np.ascontiguousarray(forecast.T), spread @ spread.T, most, free_level
        )

    def run(self, values: np.ndarray, errors: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Filter a standardised table (n_rows, width).

        Return the mean and the variance of each missing cell, given its own row and the
        earlier ones, and the standardised innovation of each observed cell.
        """
        level = _first_values(values) if self.free_level else np.zeros(values.shape)
        n_past, size = self.forecast.shape
        data = (values - level).ravel()
        noise = np.zeros(data.shape) if errors is None else errors.ravel() ** 2
        mean, variance, innovations = np.full((3, len(data)), np.nan)
        # The state: a best guess of every cell, and the covariance of the unsure recent ones.
        guess = np.append(np.zeros(n_past), data)
        unsure, state = np.arange(n_past), self.prior
        for start in range(0, len(data), size):
            block, past = slice(start, start + size), guess[start : start + n_past]
            is_seen = ~np.isnan(data[block])
            n, seen, missing = len(is_seen), np.flatnonzero(is_seen), np.flatnonzero(~is_seen)
            expected, gain = past @ self.forecast[:, :n], self.forecast[unsure - start, :n]
            cross = state @ gain
            prior = gain.T @ cross + self.innovation[:n, :n]

            # What stays unsure: the old cells that are still in reach, and the new gaps.
            old = np.flatnonzero(unsure >= start + n)
            new = np.flatnonzero(~is_seen | (noise[block] > 0))
            surprise = data[block][seen] - expected[seen]
            white = np.concatenate([cross[old], prior[new], np.zeros((1, n))])[:, seen]
            white[-1] = surprise
            if len(seen):
                factor = cholesky(prior[seen][:, seen] + np.diag(noise[block][seen]))
                white = blas.dtrsm(1.0, factor, white, side=1, lower=True, trans_a=True)
            shared, innovations[start + seen] = white[:-1], white[-1]

            # The factor is triangular, so its leading part is that of the earlier rows alone.
            known = shared[len(old) :][~is_seen[new]] * (
                seen // self.width <= missing[:, None] // self.width
            )
            mean[start + missing] = expected[missing] + known @ white[-1]
            variance[start + missing] = prior[missing, missing] - np.sum(known**2, axis=1)

            guess[n_past + start + new] = expected[new]
            unsure, coupling = np.append(unsure[old], n_past + start + new), cross[old][:, new]
            guess[unsure] += shared @ white[-1]
            first = len(state) - len(old)
            state = np.block([[state[first:, first:], coupling], [coupling.T, prior[new][:, new]]])
            state = (state + state.T) / 2 - shared @ shared.T  # rounding would feed a skew part
            # A block may be longer than the autoregression's reach.
            reach = np.searchsorted(unsure, start + n)
            unsure, state = unsure[reach:], state[reach:, reach:]
        mean, variance, innovations = (
            a.reshape(values.shape) for a in (mean, variance, innovations)
        )
        return mean + level, np.clip(variance, 0, self.most), innovations


class Filtered:
    """The results of a `Filter` on some records, with those methods of `Conditional` that apply."""

    converged = True

    def __init__(
        self, results: list[tuple[np.ndarray, ...]], level: np.ndarray, scale: np.ndarray
    ) -> None:
        mean, variance, self._innovations = (
            np.concatenate([table.T for table in tables]) for tables in zip(*results, strict=True)
        )
        self._mean, self._std = level + scale * mean, scale * np.sqrt(variance)

    def mean(self, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        return self._mean

    def std(self, where: np.ndarray, field: bool, error: float = 0.0) -> np.ndarray:
        return self._std

    def loosened(self) -> Self:
        return self

    def residuals(self) -> np.ndarray:
        return self._innovations


def moved_rows(kernel: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return how far, up to each row, a column's recent mean is beyond the spectrum."""
    order, seen = len(kernel) // 2, ~np.isnan(values)
    sums = np.cumsum([np.where(seen, values, 0), seen], axis=1)
    sums[:, order:] -= sums[:, :-order].copy()
    total, count = sums[0], np.maximum(sums[1], 1)
    # The variance of the sum of so many values in a row, and as much again as if gaps left
    # them unrelated.
    own = np.einsum("tii->ti", kernel[order:-1])
    of_sums = np.cumsum(2 * np.cumsum(own, axis=0) - own[0], axis=0)
    variance = np.take_along_axis(of_sums, count.astype(int) - 1, 0) + count * own[0]
    return moved_share(total, variance, LEVEL_TEST).max(axis=1, keepdims=True)


def sliding_filter(
    between: Callable[[np.ndarray, np.ndarray], np.ndarray],
    variances: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray | None,
    center: bool,
) -> tuple[np.ndarray, ...]:
    """Return what `Filter.run` does, from one factor for each block and its recent past."""
    data, width = values.ravel(), values.shape[1]
    noise = NUGGET + (np.zeros(data.shape) if errors is None else errors.ravel() ** 2)
    observed = np.flatnonzero(~np.isnan(data))
    mean, variance, innovations = np.full((3, len(data)), np.nan)
    size = width * max(WINDOW_CELLS // width, 1)
    for start in range(0, len(data), size):
        first, stop = np.searchsorted(observed, [start, start + size])
        seen = observed[max(first - max(PAST_CELLS, 4 * width), 0) : stop]
        gaps = start + np.flatnonzero(np.isnan(data[start : start + size]))
        whiten = DenseCholesky(between(seen, seen) + np.diag(noise[seen])).whiten
        white, levels = whiten(data[seen]), whiten(np.eye(width)[:, seen % width])
        innovations[seen[seen >= start]] = white[seen >= start]
        # The factor is triangular, so its leading part is that of the earlier rows alone.
        is_known = seen // width <= gaps[:, None] // width
        explained, own = whiten(between(gaps, seen)) * is_known, levels[gaps % width] * is_known
        # Where the rows so far contradict the training level, they set their own.
        pull, precision = own @ white, np.sum(own**2, axis=1) + TINY
        moved = center * moved_share(pull, precision, LEVEL_TEST)
        unexplained = moved * (1 - np.sum(explained * own, axis=1))
        mean[gaps] = explained @ white + unexplained * pull / precision
        variance[gaps] = variances[gaps % width] - np.sum(explained**2, axis=1)
        variance[gaps] += unexplained**2 / precision
    return tuple(a.reshape(values.shape) for a in (mean, np.maximum(variance, 0), innovations))


def _first_values(values: np.ndarray) -> np.ndarray:
    """Return each column's first value from its row on, and 0 before: a level to start from."""
    seen = ~np.isnan(values)
    first = seen.argmax(axis=0)
    level = np.nan_to_num(values[first, np.arange(values.shape[1])])
    return np.where(np.arange(len(values))[:, None] >= first, level, 0)


def covariance(kernel: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the covariance between two lists of cells, which count row by row in a table.

    ``kernel[n - 1 + lag, i, j]`` is that of column i with column j, `lag` rows earlier.
    """
    n_lags, width, _ = kernel.shape
    (t, i), (s, j) = np.divmod(rows, width), np.divmod(columns, width)
    return kernel.take(np.add.outer(((t + n_lags // 2) * width + i) * width, j - s * width**2))
