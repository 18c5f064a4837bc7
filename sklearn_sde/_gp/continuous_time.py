"""A model that was fitted on a grid, carried on to the times between its cells.

A grid shows each frequency together with its aliases. Those get the power of a random walk
that ends at the spectrum's own level, so a rough series stays rough and a smooth one smooth.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._utils.fft import Grid
from .._utils.linalg import NUGGET
from .kernel import Coherence, Factors, Relation
from .spectrum import SpectrumModel

LEAST_EIGENVALUE = 0.05  # of correlations that were estimated pair by pair
MANY = 8  # columns
TOP = 0.1  # share of the modes that tell the level at the Nyquist frequency
# A grid can hardly tell noise from a rough field, and close rows would be trusted too far if it
NOISE_SHARE = 1 / 3  # found none. So this share of the spectrum's floor counts as noise.

MAX_ENTRIES = 2**23  # of the table


def refined(
    models: Sequence[SpectrumModel], relation: Relation | None, factor: int
) -> tuple[list[SpectrumModel], Relation | None]:
    """Return the prior of some series on cells that are so many times shorter."""
    if not isinstance(relation, Factors):
        finer = [_refined(model, factor) for model in models]
        return finer, relation and carried_on(relation, factor)
    # The factors and the rest of each series go on by themselves, or the two might not add up.
    old, new = Grid((relation.size,)), Grid((factor * relation.size,))
    spectra = np.array([_unfolded(row, old.size, factor)[0] for row in relation.spectra])
    finer = []
    for model, squares in zip(models, relation.loadings**2, strict=True):
        unit = model.scale**2 * model.geometry.spacing[0]
        shared = unit * old.resample(squares @ relation.spectra, model.grid)
        rest = np.maximum(model.psd - shared * model.grid.multiplicity, 0)
        own = _refined(replace(model, psd=rest), factor)
        shared = unit * new.resample(squares @ spectra, own.grid)
        finer.append(replace(own, psd=own.psd + shared * own.grid.multiplicity))
    return finer, relation._replace(spectra=factor * spectra, size=new.size)


def _refined(model: SpectrumModel, factor: int) -> SpectrumModel:
    geometry, grid = model.geometry, Grid((factor * model.grid.size,))
    (step,), (length,) = geometry.spacing, geometry.window
    density, white = model.psd / model.grid.multiplicity, 0.0
    if model.noise_variance and not geometry.rate:
        white = max(
            NOISE_SHARE * density.min() - (1 - NOISE_SHARE) * model.noise_variance * step, 0
        )
    density, rest = _unfolded(density - white, model.grid.size, factor)
    return replace(
        model,
        geometry=replace(geometry, window=(factor * length,), spacing=(step / factor,)),
        grid_shape=grid.shape,
        psd=density * grid.multiplicity,
        noise_variance=model.noise_variance + (white + rest) / step,
    )


def carried_on(coherence: Coherence, factor: float, known: np.ndarray | None = None) -> Coherence:
    """Return a coherence on shorter cells.

    Beyond the old ones only what has no lag goes on, but for entries that are `known` there.
    """
    starts, matrices = coherence
    if factor <= 1:
        return coherence
    beyond = matrices[starts >= starts[-1] / 2].real.mean(axis=0)
    if known is not None:
        sizes, vectors = np.linalg.eigh(np.where(np.isnan(known), beyond, known))
        # Among many columns, the weaker half of the eigenvalues differ mostly by chance.
        least = max(LEAST_EIGENVALUE, np.median(sizes) * (len(sizes) >= MANY))
        beyond = vectors * np.maximum(sizes, least) @ vectors.T
        beyond /= np.sqrt(np.outer(beyond.diagonal(), beyond.diagonal()))
    return Coherence(np.append(starts, 0.5) / factor, np.concatenate([matrices, [beyond]]))


def _unfolded(density: np.ndarray, n: int, factor: int) -> tuple[np.ndarray, float]:
    """Share a density among its aliases. Also return the variance beyond even those, per cell."""
    k = np.arange(factor * n // 2 + 1)
    source, is_alias = np.minimum(k % n, -k % n), 2 * k > n
    level = np.median(density[-1 - int(TOP * len(density)) :])
    frequency = k[is_alias] / n
    aliases = np.minimum(level, density[source[is_alias]] * np.sin(np.pi * frequency) ** 2)
    aliases /= (np.pi * frequency) ** 2
    # The same sum over all further aliases, of which there are two for each whole frequency.
    rest = (
        np.minimum(level, density * np.sin(np.pi * k[~is_alias] / n) ** 2) * 4 / np.pi**2 / factor
    )
    own = density - np.bincount(source[is_alias], aliases, len(density)) - rest
    return np.append(np.maximum(own, density / 4), aliases), float(rest.mean())


class LaggedKernel:
    """A cubic spline through the fields' (cross-)covariances, which is itself a covariance.

    Those of a grid come round again. For a record longer than the fit's, `is_open` lets
    them fade out before that.
    """

    def __init__(
        self, models: Sequence[SpectrumModel], relation: Relation | None, is_open: bool
    ) -> None:
        grid, self._width = models[0].grid, len(models)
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
            table = relation.table(grid, spectra, lags % grid.size)
        if isinstance(relation, Coherence):
            self._white = relation.table(grid, noise + 0 * spectra, np.zeros(1, int))[0]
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
        # The nugget keeps repeated rows without noise apart.
        matrix[a, b] += self._white[i[a], j[b]] + NUGGET * (i[a] == j[b])
        return matrix

    @property
    def variances(self) -> np.ndarray:
        cells = np.arange(self._width)
        return self.between(np.zeros(1), cells, cells).diagonal()
