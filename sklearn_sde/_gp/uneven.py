"""A Gaussian prior, and the cheapest way to condition it on rows at any times."""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .gaussian import Gaussian
from .lagged import LaggedKernel, filter_rows
from .placed import Interpolated, Snapped
from .record import Record
from .refine import refined
from .times import CHEAP, Snap, longest_gap, shortened, times_and_seen
from .window import Windows

FINER = 4  # times, for a model that has not been fitted between its cells
DENSE_VALUES = 1000, 2000  # observed in a record: of a lone series, and of those that else snap
DENSE_PAIRS = 2**23  # of an observed value and any cell


class UnevenGaussian:
    """What a `Gaussian` needs beyond itself for uneven times, computed once."""

    def __init__(self, gaussian: Gaussian) -> None:
        self.gaussian, self.first = gaussian, gaussian.spectra[0]
        self.kernel = lru_cache(2)(lambda is_open: LaggedKernel(self.smooth, is_open))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.gaussian,)

    def for_rows(self, record: Record) -> "Gaussian | AtPositions":
        """Return the prior of a record's rows, which may be the cells of a grid."""
        geometry = self.first.geometry
        if record.times is None or not geometry.has_time:
            return self.gaussian
        times = times_and_seen(record, geometry.stacked)[0]
        return AtPositions(self, times / (record.step or geometry.spacing[0]))

    @cached_property
    def finer(self) -> Gaussian:
        return refined(self.gaussian, FINER)

    @property
    def factor(self) -> int:
        """The cells of `smooth` in one of the fit."""
        return 1 if self.first.geometry.rate else FINER

    @property
    def smooth(self) -> Gaussian:
        """The model between whose cells one may interpolate."""
        return self.gaussian if self.factor == 1 else self.finer


class AtPositions(NamedTuple):
    """The methods of a `Gaussian`, for rows at these positions (n_records, n_rows)."""

    prior: UnevenGaussian
    positions: np.ndarray

    def condition(
        self, values: np.ndarray, errors: np.ndarray | None, solver: str | None = None
    ) -> Any:
        prior, first = self.prior, self.prior.first
        solver, positions = solver or first.solver, self._shortened(values)
        if self._is_exact(positions) or first.grid.ndim > 1:
            return Snapped(prior.gaussian, values, errors, positions, solver)
        n_values = np.sum(~np.isnan(values).reshape(len(positions), -1), axis=1).max()
        n_pairs = n_values * values.size // len(positions)
        is_small = n_values <= DENSE_VALUES[len(values) > 1] and n_pairs <= DENSE_PAIRS
        if solver != "iterative" and is_small:
            kernel = prior.kernel(bool(positions.max() >= first.geometry.window[0]))
            if kernel.is_whole or prior.factor * positions.max() < kernel.reach / 8:
                level, scale, tables = prior.gaussian.standardise(values, errors)
                windows = [
                    kernel.window(prior.factor * own, *table)
                    for own, table in zip(positions, tables, strict=True)
                ]
                noise = prior.smooth.spectra[0].noise
                return Windows(windows, ~np.isnan(values), level, scale, noise)
        if len(values) == 1:
            model = prior.smooth.spectra[0]
            return Interpolated(model, values, errors, prior.factor * positions[0], solver)
        if positions.max() > FINER * n_values / len(prior.gaussian.spectra):  # fine enough
            return Snapped(prior.gaussian, values, errors, positions, solver)
        return Snapped(prior.finer, values, errors, FINER * positions, solver)

    def filter(self, values: np.ndarray, errors: np.ndarray | None) -> Any:
        prior = self.prior
        level, scale, tables = prior.gaussian.standardise(values, errors)
        return filter_rows(prior.kernel(True), prior.factor * self.positions, tables, level, scale)

    def _is_exact(self, positions: np.ndarray) -> bool:
        """Tell whether the rows are cells of the fit's own grid, but for those that pad a stack."""
        snap, geometry = Snap.of(positions), self.prior.first.geometry
        is_new = np.diff(snap.cells) > 0
        is_padding = geometry.stacked & (snap.cells[:, 1:] == snap.cells[:, -1:])
        if geometry.periodic[0] and snap.offsets.any():
            raise ValueError(
                "periodic=True needs rows on the grid of the fit, but X has others. Set "
                "periodic=False for the time axis, and fit again."
            )
        return geometry.periodic[0] or (
            not snap.offsets.any() and bool(np.all(is_new | is_padding))
        )

    def _shortened(self, values: np.ndarray) -> np.ndarray:
        """Cut each gap to where the model has forgotten, or shorter if there are many such."""
        first, result = self.prior.first, []
        seen = ~np.isnan(values).reshape(len(self.positions), -1, *values.shape[1:])
        for positions, rows in zip(self.positions, seen.any(axis=1), strict=True):
            rows = rows.reshape(len(rows), -1).any(axis=1)
            longest = longest_gap(positions[rows])
            affordable = CHEAP[0] / max(np.sum(np.diff(positions[rows]) > longest), 1)
            forgotten = 2.0 * first.grid_shape[0]
            longest = forgotten if np.isinf(longest) else max(longest, min(forgotten, affordable))
            longest = np.inf if first.geometry.periodic[0] else longest
            result.append(shortened(positions, rows, 2 * np.ceil(longest / 2)))
        return np.array(result)
