"""Fitted spectra applied to a record, in the record's own units."""

from collections.abc import Sequence

import numpy as np

from .._numerics.fft import Grid, power
from .choice import condition
from .kernel import Kernel
from .multioutput import Relation
from .observations import Observations
from .posterior import STD_ERROR, Posterior
from .spectrum import SpectrumModel

LEVEL_TEST = 3.0  # standard errors by which a record's mean may miss the training mean
ROUGH_SHARE = 1e5  # times the usual tolerance, which leaves 3% of the std
NEW_LEVEL = 100.0  # the prior variance of a level that does, over that of the mean


def standardise(
    models: Sequence[SpectrumModel],
    values: np.ndarray,
    errors: np.ndarray | None,
    grid: Grid | None = None,
    spectra: np.ndarray | None = None,
) -> tuple[Observations, np.ndarray, np.ndarray, np.ndarray]:
    """Return the data, and the spectrum, level and scale of each model or record.

    `values` has shape (n_records, *window). One model serves all records, or the models
    take turns. `spectra` are theirs on `grid`, if those are at hand.
    """
    grid = grid or models[0].grid_for(values.shape[1:])
    spectra = np.array(
        [m.spectrum_on(grid) for m in models] if spectra is None else spectra, order="C"
    )
    if len(models) > 1:
        n_sets = len(values) // len(models)
        models, spectra = list(models) * n_sets, np.tile(spectra, (n_sets, 1))
    mean, scale, noise = (
        np.reshape([getattr(model, name) for model in models], (-1, *[1] * grid.ndim))
        for name in ("mean", "scale", "noise")
    )
    standard = (values - mean) / scale
    if errors is not None:
        errors = significant(errors / scale, noise)
    if models[0].center:
        shift, doubt = _level_shift(grid, spectra, standard, errors)
        if shift.any():
            standard -= shift
            mean = mean + scale * shift
            if len(spectra) == len(values):
                # A wide prior on the constant mode lets the solver refine the new level.
                spectra.reshape(len(spectra), -1)[:, 0] += NEW_LEVEL * grid.size * doubt.ravel()
    return Observations(grid, standard, errors), spectra, mean, scale


def significant(errors: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
    """Set standardised error bars to 0 where they would only add rounding error."""
    return np.where(errors**2 > 1e-6 * noise + 1e-14, errors, 0)


def trust(values: np.ndarray, errors: np.ndarray | None, spread: float = 1.0) -> np.ndarray:
    """Return each cell's weight in a mean: 0 in a gap, small for a large error bar."""
    observed = ~np.isnan(values)
    return observed if errors is None else observed / (1 + (errors / spread) ** 2)


def _level_shift(
    grid: Grid, spectra: np.ndarray, values: np.ndarray, errors: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each record's mean and its variance, or 0 where the spectrum explains it."""
    weights = trust(values, errors)
    total = np.sum(np.nan_to_num(values) * weights, axis=grid.axes, keepdims=True)
    count = np.maximum(weights.sum(axis=grid.axes, keepdims=True), 1e-300)
    if np.all(np.abs(total) < 1e-9 * count):
        return 0 * total, 0 * total
    padding = [(0, 0), *((0, n - m) for n, m in zip(grid.shape, values.shape[1:], strict=True))]
    variance = grid.total(spectra * power(grid.forward(np.pad(weights * 1.0, padding))))
    if errors is not None:
        variance += np.sum((weights * errors) ** 2, axis=grid.axes)
    variance = variance.reshape(total.shape)
    moved = total**2 > LEVEL_TEST**2 * variance
    return moved * total / count, moved * variance / count / count


class Conditional:
    """The posterior given some records. Results have the shape of `values`.

    With `field=True` a method describes the noise-free field, and otherwise what a
    measurement would have shown. With `where`, only those cells need to be right.
    """

    def __init__(
        self,
        models: Sequence[SpectrumModel],
        values: np.ndarray,
        errors: np.ndarray | None,
        coherence: Relation | None,
        placed: tuple[Grid, np.ndarray],
        solver: str,
    ) -> None:
        self._data, spectra, self._level, self._scale = standardise(models, values, errors, *placed)
        data, model = self._data, models[0]
        self._noise = model.noise
        self._posterior: Posterior
        if coherence is None:
            covariance = Kernel(data.grid, spectra[0])
            self._posterior = condition(data, covariance, solver, model.seed)
        else:
            self._posterior = coherence.posterior(data, spectra, model.seed)

    @property
    def converged(self) -> bool:
        return self._posterior.converged

    def mean(self, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        x = self._posterior.denoise(self._posterior.mean, self._noise * field)
        return self._level + self._scale * x[self._data.window]

    def rough_mean(self) -> np.ndarray:
        self._posterior.mean_share = ROUGH_SHARE
        return self.mean(field=False)

    def std(self, where: np.ndarray, field: bool, error: float = STD_ERROR) -> np.ndarray:
        """Return the standard deviation at the marked cells, and 0 elsewhere."""
        cells = np.flatnonzero(self._data.embed(where))
        std = np.zeros(where.shape)
        std[where] = np.sqrt(self._posterior.variance(cells, self._noise * field, error))
        return self._scale * std

    def residuals(self) -> np.ndarray:
        """Return ``C^-1 d``, what each value adds to all the others, and NaN in the gaps.

        Only their scale is ever wanted, so a mean that is not yet solved for is left rough.
        """
        self._posterior.mean_share = ROUGH_SHARE
        residuals = self._posterior.covariance.precision(self._posterior.mean)
        return np.where(self._data.observed, residuals, np.nan)[self._data.window]

    def draw(self, n: int, seed: int, field: bool, where: np.ndarray | None = None) -> np.ndarray:
        draws = self._posterior.draw(self._noise * field, n, np.random.default_rng(seed))
        return self._level + self._scale * draws

    def log_likelihood(self) -> float:
        counts = self._data.observed.sum(axis=self._data.grid.axes, keepdims=True)
        return self._posterior.log_likelihood() - float(np.sum(counts * np.log(self._scale)))
