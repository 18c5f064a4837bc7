"""The covariance at any lag, for dense algebra on a few rows at uneven times."""

from functools import partial

import numpy as np
from scipy import ndimage
from scipy.linalg import solve_triangular

from .._numerics.linalg import cholesky
from .causal import LEVEL_TEST, NUGGET, Filtered
from .gaussian import Gaussian
from .multioutput import Coherence
from .window import Window

MAX_ENTRIES = 2**23  # of the table
PAST_CELLS, BLOCK_CELLS = 384, 256  # that a causal fill looks back on, and that it takes at once
ROUNDING = 1e-12  # white variance that keeps repeated rows without noise apart

Table = tuple[np.ndarray, np.ndarray | None]  # standardised values, and their error bars


class LaggedKernel:
    """A cubic spline through the fields' (cross-)covariances, which is itself a covariance.

    Those of a grid come round again. For a record longer than the fit's, `is_open` lets
    them fade out before that.
    """

    def __init__(self, gaussian: Gaussian, is_open: bool) -> None:
        models, relation = gaussian.spectra, gaussian.coherence
        grid, self._width, self._center = models[0].grid, len(models), models[0].center
        self.reach = min(grid.size, MAX_ENTRIES // (2 * self._width**2))
        self.is_whole = self.reach == grid.size
        noise = np.array([[model.noise] for model in models])
        spectra = np.maximum([model.spectrum_on(grid) for model in models] - noise, 0)
        # The division turns the values into the spline's coefficients.
        spectra /= (2 + np.cos(2 * np.pi * grid.modes(0) / grid.size)) / 3
        lags = np.arange(-self.reach - 2, self.reach + 3)
        self._white = np.diag(noise.ravel())
        if relation is None:
            table = grid.kernel(spectra)[:, lags % grid.size].T[:, :, None]
        else:
            table = relation.kernel(grid, spectra, lags % grid.size)
        if isinstance(relation, Coherence):
            self._white = relation.kernel(grid, noise + 0 * spectra, np.zeros(1, int))[0]
        if is_open or not self.is_whole:
            x = np.minimum(np.abs(lags) / self.reach, 1)[:, None, None]
            table = table * ((1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi)  # Bohman's
        self._table = table.transpose(1, 2, 0).ravel()

    def between(self, positions: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the covariance of two lists of cells, which count row by row in a table."""
        (t, i), (s, j) = np.divmod(rows, self._width), np.divmod(columns, self._width)
        lags = np.clip(positions[t, None] - positions[s], -self.reach, self.reach)
        lags += (i[:, None] * self._width + j + 0.5) * (2 * self.reach + 5) - 0.5
        matrix = ndimage.map_coordinates(self._table, lags[None], prefilter=False)
        a, b = np.nonzero(t[:, None] == s)
        matrix[a, b] += self._white[i[a], j[b]] + ROUNDING * (i[a] == j[b])
        return matrix

    def variances(self) -> np.ndarray:
        cells = np.arange(self._width)
        return self.between(np.zeros(1), cells, cells).diagonal()

    def window(
        self, positions: np.ndarray, values: np.ndarray, errors: np.ndarray | None
    ) -> Window:
        between = partial(self.between, positions)
        return Window(between, self.variances(), values, errors, self._center, is_even=False)

    def filter(self, positions: np.ndarray, table: Table) -> tuple[np.ndarray, ...]:
        """Return what `Filter.run` does, from one factor for each block and its recent past."""
        values, errors = table
        data, width = values.ravel(), self._width
        noise = NUGGET + (np.zeros(data.shape) if errors is None else errors.ravel() ** 2)
        observed, variances = np.flatnonzero(~np.isnan(data)), self.variances()
        mean, variance, innovations = np.full((3, len(data)), np.nan)
        size = width * max(BLOCK_CELLS // width, 1)
        for start in range(0, len(data), size):
            first, stop = np.searchsorted(observed, [start, start + size])
            seen = observed[max(first - max(PAST_CELLS, 4 * width), 0) : stop]
            gaps = start + np.flatnonzero(np.isnan(data[start : start + size]))
            mean[gaps], variance[gaps] = 0, variances[gaps % width]
            if not len(seen):
                continue
            factor = cholesky(self.between(positions, seen, seen) + np.diag(noise[seen]))
            whiten = partial(solve_triangular, factor, lower=True, check_finite=False)
            white, levels = whiten(data[seen]), whiten(np.eye(width)[seen % width])
            innovations[seen[seen >= start]] = white[seen >= start]
            # The factor is triangular, so its leading part is that of the earlier rows alone.
            is_known = seen[:, None] // width <= gaps // width
            explained = whiten(self.between(positions, seen, gaps)) * is_known
            mean[gaps] = white @ explained
            variance[gaps] -= np.sum(explained**2, axis=0)
            # Where the rows so far contradict the training level, they set their own.
            own = levels[:, gaps % width] * is_known
            pull, precision = white @ own, np.sum(own**2, axis=0) + 1e-300
            moved = self._center & (pull**2 > LEVEL_TEST**2 * precision)
            unexplained = moved * (1 - np.sum(explained * own, axis=0))
            mean[gaps] += unexplained * pull / precision
            variance[gaps] += unexplained**2 / precision
        layers = mean, np.maximum(variance, 0), innovations
        return tuple(layer.reshape(values.shape) for layer in layers)


def filter_rows(
    kernel: LaggedKernel,
    positions: np.ndarray,
    tables: list[Table],
    level: np.ndarray,
    scale: np.ndarray,
) -> Filtered:
    return Filtered(list(map(kernel.filter, positions, tables)), level, scale)
