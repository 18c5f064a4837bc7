"""Extend a model that was fitted on a grid to the times between its cells.

The spectrum on a grid is the sum over each frequency's aliases. To undo that sum, the spectrum is
continued beyond the Nyquist frequency like that of a random walk, as 1 / f², from the level that
it has there. So a jagged series stays jagged between the cells, and a smooth one stays smooth.

Throughout, `factor` is the number of new cells in one cell of the fit.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._utils.fft import Grid
from .._utils.linalg import NUGGET
from .relations import Coherence, Factors, Relation
from .spectrum import SpectrumModel

# Correlations that were estimated pair by pair need not form a positive definite matrix.
MIN_CORRELATION_EIGENVALUE = 0.05
# Among at least so many columns, the smaller half of the eigenvalues differ mostly by chance.
MIN_COLUMNS_FOR_MEDIAN_FLOOR = 8

NYQUIST_MODE_FRACTION = 0.1  # the highest modes, whose median is the level at the Nyquist frequency
MIN_UNALIASED_FRACTION = 1 / 4  # of a mode's power, which stays at the mode's frequency
# A grid can hardly tell noise from a jagged field, and without noise, rows close in time would be
# trusted too much. So at least this fraction of the total spectrum's minimum counts as noise.
MIN_NOISE_FRACTION = 1 / 3

MAX_TABLE_ENTRIES = 2**23  # of the covariances that a `LaggedKernel` stores
SPLINE_MARGIN = 2  # lags that a cubic spline reads on either side of a point


def refine_models(
    models: Sequence[SpectrumModel], relation: Relation | None, factor: int
) -> tuple[list[SpectrumModel], Relation | None]:
    """Return the spectra of some series, and their relation, on cells `factor` times shorter."""
    if isinstance(relation, Factors):
        return _refine_factor_model(models, relation, factor)
    fine_models = [_refine_spectrum(model, factor) for model in models]
    if relation is None:
        return fine_models, None
    return fine_models, refine_coherence(relation, factor)


def refine_coherence(
    coherence: Coherence, factor: float, known: np.ndarray | None = None
) -> Coherence:
    """Return a coherence on cells `factor` times shorter, with one more band for the new modes.

    That band continues the upper half of the old frequencies, but only their real part, which has
    no lag. `known`, of shape (n_series, n_series), gives correlations that were measured over
    short steps. Where they are not NaN, they take precedence.
    """
    if factor <= 1:
        return coherence
    starts, matrices = coherence.starts, coherence.matrices
    new_band = matrices[starts >= starts[-1] / 2].real.mean(axis=0)
    if known is not None:
        new_band = _positive_definite_correlation(np.where(np.isnan(known), new_band, known))
    old_nyquist = 0.5
    new_starts = np.append(starts, old_nyquist) / factor
    return Coherence(new_starts, np.concatenate([matrices, [new_band]]))


def _positive_definite_correlation(pairwise: np.ndarray) -> np.ndarray:
    """Raise the small eigenvalues of pairwise correlations, and restore the unit diagonal."""
    eigenvalues, eigenvectors = np.linalg.eigh(pairwise)
    floor = MIN_CORRELATION_EIGENVALUE
    if len(eigenvalues) >= MIN_COLUMNS_FOR_MEDIAN_FLOOR:
        floor = max(floor, np.median(eigenvalues))
    matrix = eigenvectors * np.maximum(eigenvalues, floor) @ eigenvectors.T
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def _refine_factor_model(
    models: Sequence[SpectrumModel], factors: Factors, factor: int
) -> tuple[list[SpectrumModel], Factors]:
    """Refine the common factors and each series' specific part separately, and add them up.

    If the total spectra were refined instead, the factors' power might exceed them.
    """
    coarse_grid = Grid((factors.size,))
    fine_grid = Grid((factor * factors.size,))
    fine_spectra = np.array(
        [_unfold_aliases(spectrum, coarse_grid.size, factor)[0] for spectrum in factors.spectra]
    )
    fine_models = []
    for model, squared_loadings in zip(models, factors.loadings**2, strict=True):
        to_density = model.scale**2 * model.geometry.spacing[0]
        common = to_density * coarse_grid.resample(squared_loadings @ factors.spectra, model.grid)
        specific_psd = np.maximum(model.psd - common * model.grid.multiplicity, 0)
        specific = _refine_spectrum(replace(model, psd=specific_psd), factor)
        common = to_density * fine_grid.resample(squared_loadings @ fine_spectra, specific.grid)
        total_psd = specific.psd + common * specific.grid.multiplicity
        fine_models.append(replace(specific, psd=total_psd))
    # The factors' spectra are per cell, so they scale with the number of cells per unit of time.
    return fine_models, factors._replace(spectra=factor * fine_spectra, size=fine_grid.size)


def _refine_spectrum(model: SpectrumModel, factor: int) -> SpectrumModel:
    """Return one series' model on shorter cells. Power beyond their resolution becomes noise."""
    geometry = model.geometry
    (step,) = geometry.spacing
    (length,) = geometry.window
    density = model.psd / model.grid.multiplicity  # two-sided

    # A fit that had observations between its cells has measured the noise, and needs no minimum.
    moved_to_noise = 0.0
    if model.noise_variance and not geometry.observations_per_cell:
        # Moving this density from the field to the noise makes the noise the minimum fraction of
        # their sum, at the frequency where that is lowest.
        shortfall = (
            MIN_NOISE_FRACTION * density.min()
            - (1 - MIN_NOISE_FRACTION) * model.noise_variance * step
        )
        moved_to_noise = max(shortfall, 0)

    fine_density, unresolved = _unfold_aliases(density - moved_to_noise, model.grid.size, factor)
    fine_grid = Grid((factor * model.grid.size,))
    return replace(
        model,
        geometry=replace(geometry, window=(factor * length,), spacing=(step / factor,)),
        grid_shape=fine_grid.shape,
        psd=fine_density * fine_grid.multiplicity,
        noise_variance=model.noise_variance + (moved_to_noise + unresolved) / step,
    )


def _unfold_aliases(density: np.ndarray, n_cells: int, factor: int) -> tuple[np.ndarray, float]:
    """Distribute a two-sided density on a grid of `n_cells` among the aliases of its modes.

    A random walk whose sampled density is S(f) has the density ``S(f) sin²(pi f) / (pi f)²`` in
    continuous time, for f in cycles per old cell. Here the numerator is capped by the level at
    the Nyquist frequency, so that peaks are not repeated at their aliases.

    Returns
    -------
    fine_density : ndarray of shape (factor * n_cells // 2 + 1,)
    unresolved : float
        The mean density of the aliases beyond even the new Nyquist frequency.
    """
    modes = np.arange(factor * n_cells // 2 + 1)
    is_alias = 2 * modes > n_cells
    source_modes = np.minimum(modes % n_cells, -modes % n_cells)[is_alias]
    nyquist_level = np.median(density[-1 - int(NYQUIST_MODE_FRACTION * len(density)) :])

    frequencies = modes[is_alias] / n_cells
    aliases = np.minimum(nyquist_level, density[source_modes] * np.sin(np.pi * frequencies) ** 2)
    aliases /= (np.pi * frequencies) ** 2

    # There are two further aliases per unit of frequency. Beyond f = factor / 2, their
    # 1 / (pi f)² sums to about 4 / (pi² factor).
    sine_squared = np.sin(np.pi * modes[~is_alias] / n_cells) ** 2
    unresolved = np.minimum(nyquist_level, density * sine_squared) * 4 / np.pi**2 / factor

    remaining = density - np.bincount(source_modes, aliases, len(density)) - unresolved
    remaining = np.maximum(remaining, MIN_UNALIASED_FRACTION * density)
    return np.append(remaining, aliases), float(unresolved.mean())


class LaggedKernel:
    """The standardised (cross-)covariance of some series at any lag, whole or not.

    It is a cubic spline through the covariances on the grid, which is itself positive definite.

    Parameters
    ----------
    models : sequence of SpectrumModel
    relation : Coherence, Factors or None
        None for a single series.
    is_open : bool
        Whether to taper the covariances to 0 at `max_lag`. Those of a periodic grid repeat, which
        is wrong for a record that is longer than the fitted one.

    Attributes
    ----------
    max_lag : int
        The largest stored lag, in cells. Larger lags are clipped to it.
    covers_grid : bool
        Whether that is the grid's whole period. If not, the covariances are always tapered.
    """

    def __init__(
        self, models: Sequence[SpectrumModel], relation: Relation | None, is_open: bool
    ) -> None:
        grid = models[0].grid
        self._n_series = len(models)
        self.max_lag = min(grid.size, MAX_TABLE_ENTRIES // (2 * self._n_series**2))
        self.covers_grid = self.max_lag == grid.size

        noise = np.array([[model.noise] for model in models])
        spectra = np.maximum([model.spectrum_on(grid) for model in models] - noise, 0)
        # Dividing by the transfer function of the cubic B-spline gives the spline's coefficients.
        spectra /= (2 + np.cos(2 * np.pi * grid.modes(0) / grid.size)) / 3
        lags = np.arange(-self.max_lag - SPLINE_MARGIN, self.max_lag + SPLINE_MARGIN + 1)
        if relation is None:
            table = grid.kernel(spectra)[:, lags % grid.size].T[:, :, None]
        else:
            table = relation.table(grid, spectra, lags % grid.size)
        if is_open or not self.covers_grid:
            table = table * _bohman_window(lags / self.max_lag)[:, None, None]
        # The lags of all pairs of series lie end to end, so that one interpolation serves them all.
        self._n_lags = len(lags)
        self._coefficients = table.transpose(1, 2, 0).ravel()

        if isinstance(relation, Coherence):  # which also correlates the noise of the series
            noise_spectra = np.repeat(noise, spectra.shape[1], axis=1)
            self._noise_covariance = relation.table(grid, noise_spectra, np.zeros(1, int))[0]
        else:
            self._noise_covariance = np.diag(noise.ravel())

    def between(self, positions: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the covariance, noise included, between two lists of entries of a table.

        `rows` and `columns` are flat indices into a table of shape (n_times, n_series), and
        `positions` are its times in cells. The result has shape (len(rows), len(columns)).
        """
        row_times, row_series = np.divmod(rows, self._n_series)
        column_times, column_series = np.divmod(columns, self._n_series)
        lags = positions[row_times, None] - positions[column_times]
        coordinates = np.clip(lags, -self.max_lag, self.max_lag)
        pairs = row_series[:, None] * self._n_series + column_series
        coordinates += (pairs + 0.5) * self._n_lags - 0.5  # lag 0 is the middle of a pair's lags
        covariance = ndimage.map_coordinates(self._coefficients, coordinates[None], prefilter=False)

        # Noise acts only within one row of the table. The nugget keeps the matrix invertible if
        # two rows without noise have the same time.
        i, j = np.nonzero(row_times[:, None] == column_times)
        nugget = np.where(row_series[i] == column_series[j], NUGGET, 0)
        covariance[i, j] += self._noise_covariance[row_series[i], column_series[j]] + nugget
        return covariance

    @property
    def variances(self) -> np.ndarray:
        """The variance of each series, noise included."""
        series = np.arange(self._n_series)
        return self.between(np.zeros(1), series, series).diagonal()


def _bohman_window(x: np.ndarray) -> np.ndarray:
    """Return Bohman's taper, which is positive definite and falls from 1 to 0 at ``|x| = 1``."""
    x = np.minimum(np.abs(x), 1)
    return (1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi
