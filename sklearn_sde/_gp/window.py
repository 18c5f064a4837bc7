"""The posterior given a short window, by dense algebra with no padding."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._numerics.linalg import cholesky
from .conditional import LEVEL_TEST, NEW_LEVEL, trust
from .posterior import STD_ERROR


def covariance(kernel: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the covariance between two lists of cells, which count row by row in a table.

    ``kernel[n - 1 + lag, i, j]`` is that of column i with column j, `lag` rows earlier.
    """
    n_lags, width, _ = kernel.shape
    (t, i), (s, j) = np.divmod(rows, width), np.divmod(columns, width)
    return kernel.take(np.add.outer(((t + n_lags // 2) * width + i) * width, j - s * width**2))


class Window:
    """One standardised table (n_rows, n_columns). Costs the cube of its observed values.

    `between` gives the covariance of two lists of cells, and `variances` that of each column.
    An argument `noise` is the white part of the variance to leave out.
    """

    def __init__(
        self,
        between: Callable[[np.ndarray, np.ndarray], np.ndarray],
        variances: np.ndarray,
        values: np.ndarray,
        errors: np.ndarray | None,
        center: bool,
        is_even: bool = True,
    ) -> None:
        self._covariance, self._variances = between, variances
        self._shape, self.is_even = values.shape, is_even
        self._seen = seen = np.flatnonzero(~np.isnan(values))
        self._column = np.arange(values.size) % values.shape[1]
        matrix, data = between(seen, seen), values.ravel()[seen]
        bars = None if errors is None else errors.ravel()[seen]
        if bars is not None:
            np.einsum("ii->i", matrix)[:] += bars**2
        self._level = self._doubt = np.zeros(values.shape[1])
        if center and len(seen):
            self._test_levels(matrix, data, trust(data, bars))
        if self._doubt.any():
            matrix += self._level_covariance(seen, seen)
        # The transpose is the same matrix, in the order that LAPACK takes without reshuffling.
        self._factor = cholesky(matrix.T) if len(seen) else matrix
        self._white = self._whiten(data - self._level[self._column[seen]])
        self._weights = self._whiten(self._white, transpose=True)

    @classmethod
    def on_grid(
        cls, kernel: np.ndarray, values: np.ndarray, errors: np.ndarray | None, center: bool
    ) -> "Window":
        variances = kernel[len(kernel) // 2].diagonal()
        return cls(partial(covariance, kernel), variances, values, errors, center)

    def mean(self, cells: np.ndarray, noise: float) -> np.ndarray:
        return self._level[self._column[cells]] + self._weights @ self._between(
            self._seen, cells, noise
        )

    def variance(self, cells: np.ndarray, noise: float) -> np.ndarray:
        explained = self._whiten(self._between(self._seen, cells, noise))
        own = self._variances + self._doubt - noise
        return np.maximum(own[self._column[cells]] - np.sum(explained**2, axis=0), 0)

    def draw(self, cells: np.ndarray, noise: float, n: int, rng: np.random.Generator) -> np.ndarray:
        if not len(cells):
            return np.zeros((n, 0))
        explained = self._whiten(self._between(self._seen, cells, noise))
        # Pivoting stops at the rank, since what is known exactly has no spread.
        unexplained = self._between(cells, cells, noise) - explained.T @ explained
        factor, pivots, rank, _ = lapack.dpstrf(unexplained, lower=True)
        spread = rng.standard_normal((n, rank)) @ np.tril(factor)[np.argsort(pivots), :rank].T
        return self.mean(cells, noise) + spread

    def residuals(self) -> np.ndarray:
        residuals = np.full(self._shape, np.nan)
        residuals.ravel()[self._seen] = self._weights
        return residuals

    def log_likelihood(self) -> float:
        log_det = 2 * np.log(self._factor.diagonal()).sum()
        return -float(self._white @ self._white + log_det + len(self._seen) * np.log(2 * np.pi)) / 2

    def _test_levels(self, matrix: np.ndarray, data: np.ndarray, weights: np.ndarray) -> None:
        """Give each column whose mean the spectrum does not explain a level of its own."""
        means = (self._column[self._seen] == np.arange(self._shape[1])[:, None]) * weights
        means = means / np.maximum(means.sum(axis=1, keepdims=True), 1e-300)
        level, variance = means @ data, np.sum(means @ matrix * means, axis=1)
        moved = level**2 > LEVEL_TEST**2 * variance
        self._level, self._doubt = moved * level, moved * NEW_LEVEL * variance

    def _level_covariance(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        own = self._column[rows]
        return np.equal.outer(own, self._column[columns]) * self._doubt[own, None]

    def _between(self, rows: np.ndarray, columns: np.ndarray, noise: float) -> np.ndarray:
        matrix = self._covariance(rows, columns)
        if noise:
            matrix -= noise * np.equal.outer(rows, columns)
        return matrix + self._level_covariance(rows, columns) if self._doubt.any() else matrix

    def _whiten(self, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        if not b.size:
            return b
        return solve_triangular(self._factor, b, int(transpose), lower=True, check_finite=False)


class Windows:
    """Some `Window`s, with the methods of `Conditional`, in the records' own units."""

    converged = True

    def __init__(
        self,
        windows: list[Window],
        seen: np.ndarray,
        level: np.ndarray,
        scale: np.ndarray,
        noise: float,
    ) -> None:
        self._windows, self._seen = windows, seen
        self._level, self._scale, self._noise = level, scale, noise

    def mean(self, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        noise = self._noise * field
        return self._level + self._scale * self._at(where, lambda w, cells: w.mean(cells, noise))

    def std(self, where: np.ndarray, field: bool, error: float = STD_ERROR) -> np.ndarray:
        noise = self._noise * field
        return self._scale * np.sqrt(self._at(where, lambda w, cells: w.variance(cells, noise)))

    def draw(self, n: int, seed: int, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        noise, rng = self._noise * field, np.random.default_rng(seed)
        draws = self._at(where, lambda window, cells: window.draw(cells, noise, n, rng), (n,))
        return self._level + self._scale * draws

    def residuals(self) -> np.ndarray | None:
        if not self._windows[0].is_even:
            return None
        return np.concatenate([window.residuals().T for window in self._windows])

    def log_likelihood(self) -> float:
        jacobian = float(np.sum(self._seen * np.log(self._scale)))
        return sum(window.log_likelihood() for window in self._windows) - jacobian

    def _at(
        self,
        where: np.ndarray | None,
        compute: Callable[[Window, np.ndarray], np.ndarray],
        lead: tuple[int, ...] = (),
    ) -> np.ndarray:
        """Compute something at the marked cells of each window, and put 0 elsewhere."""
        where = np.ones(self._seen.shape, bool) if where is None else where
        results = []
        for window, marks in zip(self._windows, np.split(where, len(self._windows)), strict=True):
            table = np.zeros((*lead, *marks.T.shape))
            table[..., marks.T] = compute(window, np.flatnonzero(marks.T))
            results.append(table.swapaxes(-1, -2))
        return np.concatenate(results, axis=-2)
