"""Fitted spectra as a Gaussian process, and the choice of the engine that conditions it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from math import ceil
from typing import Any

import numpy as np
from scipy import fft

from .._data.observations import Observations, ResponseData, Rows, significant
from .._data.record import Record
from .._data.times import (
    CHEAP,
    Snap,
    interpolation,
    longest_gap,
    on_lattice,
    shortened,
    times_and_seen,
)
from .._utils.fft import Grid, power
from .._utils.linalg import TINY
from .._utils.runtime import warn
from .._utils.validation import MAX_DENSE
from .conditional import Conditional, Snapped
from .continuous_time import LaggedKernel, refined
from .kernel import MAX_GROUP, Factors, Kernel, Relation
from .mean import drift_shown, drifting, moved_level
from .posterior import Independent
from .solvers.causal import Filter, Filtered, covariance, moved_rows, sliding_filter
from .solvers.dense import DensePosterior, Window
from .solvers.indirect import BandedPosterior, ScatteredPosterior
from .solvers.iterative import MaskedPosterior
from .spectrum import SpectrumModel
from .trend import Frame, Sloped, Trend

# Readings up to which dense algebra is the faster: of a series behind short rows, of other rows
# that have a place, and of rows that have none.
FEW_BANDED, FEW_PLACED, FEW_OTHERS = 400, 700, 2500
PATIENCE = 0.1  # steps for each reading, which with the probes cost as much as dense algebra
MAX_DIRECT = 4000  # readings up to which that then takes over
WINDOW_CELLS = 3000  # in all, of records whose kernel is only looked up
WINDOW_VALUES = 900, 1500  # observed among them: beside a short fit, and beside a long one
UNEVEN_VALUES = 1000, 2000  # the same at uneven times: in a lone series, and in several
UNEVEN_PAIRS = 2**23  # of such a value and any cell
FINER = 4  # times, for a model that has not been fitted between its cells
MEMORY_CELLS = 512  # of the recent past that inform a fill
FEWEST_ROWS = 8  # of that past, also for wide tables
FIELD_MEMORY = 4  # frames


def condition(
    data: Observations,
    kernel: Kernel,
    solver: str,
    seed: int,
    tolerance: float | None = None,
    previous: Any = None,
    noise: float = 0.0,
) -> Any:
    """Return the `GridPosterior` of standardised data.

    The kernel's spectrum has a white part of level `noise`. See `Iterative` for the rest.
    """
    kind = _iterative_engine(data)
    is_dense = solver_for(data, solver) == "dense"
    if len(data.parts) > 1 or (is_dense and len(data.values) > 1):
        count = len(data.records)
        before = previous.parts if isinstance(previous, Independent) else [None] * count
        solver, share = solver if len(data.parts) > 1 else "dense", tolerance and tolerance / count
        return Independent(
            [
                condition(record, kernel, solver, seed + i, share, last, noise)
                for i, (record, last) in enumerate(zip(data.records, before, strict=True))
            ]
        )
    # Behind a response, the steps are hard to foretell.
    may_yield = solver == "auto" and kind is not MaskedPosterior and data.n_observed <= MAX_DIRECT
    if not is_dense and not (may_yield and isinstance(previous, DensePosterior)):
        posterior = kind(data, kernel, noise, seed, tolerance, previous)
        if not may_yield or posterior.solves_within(int(PATIENCE * data.n_observed)):
            return posterior
    return DensePosterior(data, kernel, noise)


def solver_for(data: Observations, solver: str) -> str:
    """Return the named solver, or the faster one for "auto"."""
    if solver != "auto":
        return solver
    if isinstance(first := data.parts[0], ResponseData):
        few = FEW_PLACED if first.is_sketched else FEW_OTHERS
        is_small = first.n_observed <= (FEW_BANDED if BandedPosterior.suits(first) else few)
    else:
        # Conjugate gradients take more, and dearer, steps on more than one axis.
        budget = np.clip((30 if data.grid.ndim == 1 else 400) * data.values.size, 400**2, 1500**2)
        counts = np.count_nonzero(data.observed, axis=data.grid.axes)
        is_small = counts @ counts <= budget and len(counts) <= 256
    return "dense" if is_small else "iterative"


def _iterative_engine(data: Observations) -> Any:
    if not isinstance(data, ResponseData):
        return MaskedPosterior
    return BandedPosterior if BandedPosterior.suits(data) else ScatteredPosterior


class GaussianProcess:
    """The spectra of some columns, and their relation. What is dear is computed once.

    Values come as a stack of records (n_records, *window), in which the columns take turns.
    """

    def __init__(self, spectra: Sequence[SpectrumModel], relation: Relation | None = None) -> None:
        self.spectra, self.relation = spectra, relation
        self._first, self._width = spectra[0], len(spectra)
        self._is_series = self._first.grid.ndim == 1 and not self._first.geometry.periodic[0]
        self._on = lru_cache(4)(lambda grid: np.array([one.spectrum_on(grid) for one in spectra]))
        self._filter = lru_cache(2)(lambda free_level: Filter.of(self._filter_table, free_level))
        self._lagged = lru_cache(2)(partial(LaggedKernel, spectra, relation))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.spectra, self.relation)

    @property
    def memory(self) -> int:
        """The rows of the past that are worth conditioning on."""
        if self._first.grid.ndim > 1:
            return FIELD_MEMORY
        return max(MEMORY_CELLS // self._width, FEWEST_ROWS)

    def condition(
        self,
        values: np.ndarray,
        errors: np.ndarray | None,
        rows: Record | None = None,
        solver: str | None = None,
    ) -> Any:
        """Return the posterior, as a `Conditional`. `rows` tell any times or response."""
        process, given = self, (values, errors, rows, solver or self._first.solver)
        rates = self._drifts(posterior := self._conditioned(*given), rows)
        if rates.any() and (frame := self.without_trend(values, rows)[1]):
            # The record contradicts the slope, and may have one of its own.
            trend = Trend.propose(frame, values, ~np.array(self._first.geometry.periodic))
            process = GaussianProcess([replace(self._first, trend=trend)])
            rates = process._drifts(posterior := process._conditioned(*given), rows)
        return process._with_walks(rates)._conditioned(*given) if rates.any() else posterior

    def filter(self, values: np.ndarray, errors: np.ndarray | None, rows: Record) -> Any:
        """Condition each row on itself and the rows before it, as a `Filtered`."""
        return self._sloped(self._wary._filter_rows, values, errors, rows)

    def without_trend(self, values: np.ndarray, rows: Record | None) -> tuple[np.ndarray, Any]:
        """Return the values less the trend of a single spectrum, and its `Frame` if it has one."""
        if (trend := self._first.trend) is None or len(values) > 1:
            return values, None
        positions = self._positions(rows)
        frame = Frame(
            values, None if positions is None else positions[0], rows.response if rows else None
        )
        return trend.removed(frame, values), frame

    def _sloped(self, condition: Any, values: np.ndarray, errors: Any, rows: Record | None) -> Any:
        rest, frame = self.without_trend(values, rows)
        posterior, trend = condition(rest, errors, rows), self._first.trend
        return Sloped(posterior, trend, frame) if trend and frame else posterior

    def _conditioned(
        self, values: np.ndarray, errors: np.ndarray | None, rows: Record | None, solver: str
    ) -> Any:
        return self._sloped(partial(self._condition, solver=solver), values, errors, rows)

    def _drifts(self, posterior: Any, rows: Record | None) -> np.ndarray:
        """Return the walk that each column needs, if the record contradicts its mean."""
        rates = np.zeros(self._width)
        for i, model in enumerate(self.spectra):
            if model.drift:
                own = posterior.residuals()[i :: self._width]
                rates[i] = drift_shown(model, *self._in_cells(own, rows))
        return rates

    @cached_property
    def _wary(self) -> "GaussianProcess":
        """A filter cannot wait for the evidence, so it allows for a walk from the start."""
        rates = [model.drift for model in self.spectra]
        return self._with_walks(rates) if any(rates) else self

    def _with_walks(self, rates: Any) -> "GaussianProcess":
        return GaussianProcess(list(map(drifting, self.spectra, rates)), self.relation)

    def _in_cells(
        self, residuals: np.ndarray, rows: Record | None
    ) -> tuple[np.ndarray, float, float]:
        """Return the last three arguments of `drift_shown`."""
        pulls, count, step = np.nan_to_num(residuals), np.sum(~np.isnan(residuals)), 1.0
        if rows is not None and (response := rows.response):
            pulls = (response.matrix.T @ pulls.T).T.reshape(-1, *response.window)
            count *= np.mean(response.sums**2) / response.gain
        elif (positions := self._positions(rows)) is not None:
            positions = positions - positions.min(axis=1, keepdims=True)
            length = int(np.clip(positions.max() + 1, 4, 8 * positions.shape[1]))
            step = positions.max() / (length - 1) or step
            pairs = zip(positions / step, pulls.reshape(*positions.shape, -1), strict=True)
            spread = [interpolation(cells, length).T @ own for cells, own in pairs]
            pulls = np.reshape(spread, (len(pulls), length, *pulls.shape[2:]))
        return pulls, step, count / pulls.size / step + TINY

    def _condition(
        self, values: np.ndarray, errors: np.ndarray | None, rows: Record | None, solver: str
    ) -> Any:
        if rows is not None and rows.response:
            return self._through(rows.response, values, errors, solver)
        if (positions := self._positions(rows)) is None:
            return self._on_grid(values, errors, solver)
        return self.at(positions, values, errors, solver)

    def at(
        self, positions: np.ndarray, values: np.ndarray, errors: np.ndarray | None, solver: str
    ) -> Any:
        """The same for rows at these positions (n_sets, n_rows), in cells of the fit."""
        positions = self._shortened(positions, values)
        if (cells := self._as_cells(positions, values)) is not None:
            return self._snapped(cells, values, errors, solver)
        smooth, factor = self._smooth
        n_values = np.sum(~np.isnan(values).reshape(len(positions), -1), axis=1).max()
        is_small = n_values * values.size <= UNEVEN_PAIRS * len(positions)
        if solver != "iterative" and is_small and n_values <= UNEVEN_VALUES[len(values) > 1]:
            kernel = smooth._lagged(bool(positions.max() >= self._first.geometry.window[0]))
            if kernel.is_whole or factor * positions.max() < kernel.reach / 8:
                lookups = [partial(kernel.between, factor * own) for own in positions]
                return smooth._in_windows(lookups, kernel.variances, values, errors)
        if len(values) == 1:
            length = max(ceil(factor * positions[0, -1]) + 1, 4)
            rows = Rows(interpolation(factor * positions[0], length), (length,), 1.0)
            return smooth._through(rows, values, errors, solver, at_rows=True)
        if positions.max() > FINER * n_values / self._width:  # fine enough
            return self._snapped(positions, values, errors, solver)
        return self._finer._snapped(FINER * positions, values, errors, solver)

    def _filter_rows(self, values: np.ndarray, errors: np.ndarray | None, rows: Record) -> Filtered:
        units, standard, bars = self._standardised(values, errors)
        tables = [
            (table.T, own if own is None else own.T) for table, own in self._sets(standard, bars)
        ]
        if (positions := self._positions(rows)) is None:
            return Filtered([self._filtered(*table) for table in tables], *units)
        smooth, factor = self._smooth
        kernel, center = smooth._lagged(True), self._first.center
        results = [
            sliding_filter(partial(kernel.between, factor * own), kernel.variances, *table, center)
            for own, table in zip(positions, tables, strict=True)
        ]
        return Filtered(results, *units)

    def observations(
        self, values: np.ndarray, errors: np.ndarray | None, grid: Grid, rows: Rows | None = None
    ) -> tuple[Observations, np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Return the standardised data on a grid, the spectra there, and each level and scale."""
        (level, scale), standard, bars = self._standardised(values, errors, rows)
        data = (rows.observations if rows else Observations)(grid, standard, bars)
        spectra = np.tile(self._on(grid), (len(level) // self._width, *[1] * grid.ndim))
        mean, pattern, variance = data.average()
        if self._first.center and np.abs(mean).max() > 1e-9:
            variance += grid.total(spectra * power(grid.forward(pattern)))
            shift, doubt = moved_level(mean, variance)
            data = data.less(shift) if shift.any() else data
            level = level + scale * shift.reshape(-1, *scale.shape[1:])
            if len(spectra) == len(values):
                # A wide prior on the constant mode lets the solver refine the new level.
                spectra.reshape(len(spectra), -1)[:, 0] += grid.size * doubt
        return data, spectra, (level, scale)

    # The routes

    def _on_grid(self, values: np.ndarray, errors: np.ndarray | None, solver: str) -> Conditional:
        first, length, seen = self._first, values.shape[1], ~np.isnan(values)
        counts = seen.reshape(-1, self._width * length).sum(axis=1)
        size, is_short = np.linalg.norm(counts), 4 * length < first.grid.size
        is_small = (
            values.size <= WINDOW_CELLS and len(counts) <= 8 and size <= WINDOW_VALUES[is_short]
        )
        is_asked = solver == "dense" and self.relation is not None
        if (is_asked and size <= MAX_DENSE) or (
            self._is_series and is_small and solver != "iterative"
        ):
            table = self._table(length)
            lookups = [partial(covariance, table)] * len(counts)
            return self._in_windows(lookups, table[length - 1].diagonal(), values, errors)
        if is_asked:
            warn(
                f"solver='dense' takes about {MAX_DENSE:,} values at most, but the related columns "
                f"have {counts.sum():,}, so they are solved iteratively. Set solver='auto'."
            )
        data, spectra, units = self.observations(values, errors, self._grid_for(values.shape[1:]))
        kernel = Kernel(data.grid, spectra[0])
        if self.relation is not None:
            kernel, solver = self.relation.kernel(data.grid, spectra), "iterative"
        return Conditional(
            condition(data, kernel, solver, first.seed, noise=first.noise), seen, units
        )

    def _in_windows(
        self,
        lookups: list[Any],
        variances: np.ndarray,
        values: np.ndarray,
        errors: np.ndarray | None,
    ) -> Conditional:
        units, standard, bars = self._standardised(values, errors)
        windows = [
            Window(between, variances, *problem, self._first.noise, self._first.center)
            for between, problem in zip(lookups, self._sets(standard, bars), strict=True)
        ]
        return Conditional(Independent(windows), ~np.isnan(values), units)

    def _snapped(
        self, positions: np.ndarray, values: np.ndarray, errors: np.ndarray | None, solver: str
    ) -> Snapped:
        on_grid = partial(self._on_grid, solver=solver)
        return Snapped(self.spectra, on_grid, values, errors, positions)

    def _through(
        self,
        rows: Rows,
        values: np.ndarray,
        errors: np.ndarray | None,
        solver: str,
        at_rows: bool = False,
    ) -> Conditional:
        """Return the field behind each record: in its cells, or as the rows read it."""
        # Noise is the readings', so another response gives it another level in the field.
        model = replace(self._first, noise_variance=self._first.noise_variance / rows.gain)
        length, *others = rows.window
        grid = model.grid_for((length + model.margin(length), *others))
        parts, levels = [], []
        for problem in self._sets(values, errors):
            data, spectra, (level, scale) = GaussianProcess([model]).observations(
                *problem, grid, rows
            )
            kernel = Kernel(grid, spectra[0])
            parts.append(condition(data, kernel, solver, model.seed, noise=model.noise))
            levels.append(level)
        units, seen = (np.array(levels), scale), ~np.isnan(values)
        if at_rows:
            return Conditional(parts[0], seen, units, rows=rows.matrix)
        # If the noise in doubt is the field's, that has about the same power in each hidden octave.
        width = max(data.width, 1.0) if data.is_sketched else 1.0
        doubt = model.report.noise_std / model.scale**2 * model.geometry.gain / rows.gain
        shape, detail = (len(values), *rows.window), doubt * np.log(width) / width
        return Conditional(
            Independent(parts), seen, units, shape, detail=detail, widening=model.widening or 1
        )

    def _filtered(self, values: np.ndarray, errors: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Filter a table at the training level, but as far as the rows so far contradict that."""
        if self._width > MAX_GROUP:
            # A filter costs the cube of its columns, and a share of them shows the factors as well.
            assert isinstance(self.relation, Factors)
            results, n_parts = np.empty((3, *values.shape)), ceil(self._width / MAX_GROUP)
            for own in (np.s_[first::n_parts] for first in range(n_parts)):
                part = GaussianProcess(self.spectra[own], self.relation.among(own))
                bars = None if errors is None else errors[:, own]
                results[..., own] = part._filtered(values[:, own], bars)
            return tuple(results)
        moved = self._first.center * moved_rows(self._filter_table, values)
        shares = [(is_free, moved if is_free else 1 - moved) for is_free in (True, False)]
        runs = [w * np.array(self._filter(f).run(values, errors)) for f, w in shares if w.any()]
        return tuple(np.sum(runs, axis=0))

    # The rows

    def _standardised(
        self, values: np.ndarray, errors: np.ndarray | None, rows: Rows | None = None
    ) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray | None]:
        """Return the level and scale of each record or of all, and the data in those units."""
        n_sets = len(values) // self._width if self._width > 1 else 1
        units = [(model.mean, model.scale, model.noise) for model in self.spectra] * n_sets
        level, scale, noise = np.transpose(units).reshape(3, -1, *[1] * (values.ndim - 1))
        standard = (values - (level * rows.sums if rows else level)) / scale
        return (
            (level, scale),
            standard,
            None if errors is None else significant(errors / scale, noise),
        )

    def _sets(self, values: np.ndarray, errors: np.ndarray | None) -> list[tuple[np.ndarray, Any]]:
        """Split a stack into the sets of records that inform each other."""
        sets = (np.s_[i : i + self._width] for i in range(0, len(values), self._width))
        return [(values[own], None if errors is None else errors[own]) for own in sets]

    def _positions(self, rows: Record | None) -> np.ndarray | None:
        geometry = self._first.geometry
        if rows is None or rows.times is None or not geometry.has_time:
            return None
        return times_and_seen(rows, geometry.stacked)[0] / (rows.step or geometry.spacing[0])

    def _shortened(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Cut each gap to where the model has forgotten, or shorter if there are many such."""
        first, result = self._first, []
        seen = ~np.isnan(values).reshape(len(positions), self._width, positions.shape[1], -1)
        for own, rows in zip(positions, np.asarray(seen.any(axis=(1, 3))), strict=True):
            longest = longest_gap(own[rows])
            affordable = CHEAP[0] / max(np.sum(np.diff(own[rows]) > longest), 1)
            forgotten = 2.0 * first.grid_shape[0]
            longest = forgotten if np.isinf(longest) else max(longest, min(forgotten, affordable))
            longest = np.inf if first.geometry.periodic[0] else longest
            result.append(shortened(own, rows, 2 * np.ceil(longest / 2)))
        return np.array(result)

    def _as_cells(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        """Return the positions on the fit's own grid, if that stands for the rows or has to."""
        geometry = self._first.geometry
        if geometry.periodic[0] and Snap.of(positions).offsets.any():
            raise ValueError(
                "periodic=True needs rows on the grid of the fit, but X has others. Set "
                "periodic=False for the time axis, and fit again."
            )
        if geometry.periodic[0] or len(geometry.window) > 1:
            return positions
        if (moved := on_lattice(positions)) is None:
            return None
        snap = Snap.of(moved)
        # The rows that pad a stack share the last cell. A row to predict at must have its own.
        is_new = np.diff(snap.cells) > 0
        is_padding = geometry.stacked & (snap.cells[:, 1:] == snap.cells[:, -1:])
        is_empty = np.isnan(values).reshape(len(positions), self._width, -1).all(axis=1)
        return moved if np.all(is_new | is_padding) and not snap.offsets[is_empty].any() else None

    # The kernel

    @cached_property
    def _finer(self) -> "GaussianProcess":
        return GaussianProcess(*refined(self.spectra, self.relation, FINER))

    @property
    def _smooth(self) -> tuple["GaussianProcess", int]:
        """The process between whose cells one may interpolate, and its cells in one of the fit."""
        return (self, 1) if self._first.geometry.rate else (self._finer, FINER)

    def _table(self, length: int) -> np.ndarray:
        """Return the standardised (cross-)covariance at the lags from 1 - length to length - 1."""
        middle = len(self._near_table) // 2
        if length > middle + 1 or not self._is_series:
            return self._table_on(self._first.grid_for((length,)), length)
        return self._near_table[middle + 1 - length : middle + length]

    @cached_property
    def _near_table(self) -> np.ndarray:
        length = min(self._first.geometry.window[0], max(WINDOW_CELLS // self._width, 1))
        return self._table_on(self._first.grid, length)

    @cached_property
    def _filter_table(self) -> np.ndarray:
        return self._table(self.memory + 1)

    def _table_on(self, grid: Grid, length: int) -> np.ndarray:
        spectra, lags = self._on(grid), np.arange(1 - length, length)
        if self.relation is None:
            return grid.kernel(spectra)[:, lags].T[:, :, None].copy()
        return self.relation.table(grid, spectra, lags)

    def _grid_for(self, window: tuple[int, ...]) -> Grid:
        """Return a grid whose size follows the record's.

        Padding keeps lines sharp, but is dear for related columns. They get little, and have
        their strongest lines put on modes instead.
        """
        usual = self._first.grid_for(window)
        size = fft.next_fast_len(2 * window[0] + 64, True)
        if not self._is_series or self.relation is None or 2 * size > usual.size:
            return usual
        return Grid((size,)).aligned(size // 4, *self._peaks)

    @cached_property
    def _peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies of the strongest lines, and their power."""
        frequencies, heights = [], []
        for model in self.spectra:
            lines = model.report.line_frequencies * model.geometry.spacing[0]
            frequencies += lines.tolist()
            heights += model.spectrum.take(np.rint(lines * model.grid.size).astype(int)).tolist()
        strongest = np.argsort(heights)[-32:]
        return np.array(frequencies)[strongest], np.array(heights)[strongest]
