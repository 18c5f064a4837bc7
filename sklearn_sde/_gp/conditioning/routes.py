"""Condition a stationary covariance on records, by the route that suits their rows.

Rows lie on a regular grid, at uneven times, or behind a response. Each route standardises the
data, asks `solvers.select` for a solver, and wraps that as a `StationaryPosterior`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from ..._data.gridded import Observations
from ..._data.indirect import ResponseOperator
from ..._data.record import Record
from ..._data.times import interpolation_matrix
from ..._utils.fft import Grid, power
from ..covariance import REFINEMENT, Covariance
from ..kernels import Kernel
from ..posterior import Average, StationaryPosterior
from ..solvers import select
from ..solvers.base import AnyGridSolver, GridSolver, IndependentSolvers
from ..solvers.causal import lookup_covariance
from ..solvers.window import WindowSolver
from .conditional import Conditional
from .positions import positions_to_snap, row_positions, with_long_gaps_cut
from .snapped import Snapped
from .units import Stack, Units, standardise

# An approximate mean is solved to so many times the usual tolerance, which leaves 3% of the std.
APPROXIMATE_TOLERANCE_FACTOR = 1e5
NEGLIGIBLE_AVERAGE = 1e-9  # in standardised units
MIN_CUBIC_CELLS = 4  # that cubic interpolation needs
# A kernel that was tabulated only at short lags serves records up to this fraction of its range.
MAX_RANGE_FRACTION = 1 / 8

# Returns the covariance between two lists of cells, which count row by row in a set of columns.
Lookup = Callable[[np.ndarray, np.ndarray], np.ndarray]


class GridProblem(NamedTuple):
    """A stack as a solver on a grid takes it."""

    data: Observations  # standardised
    spectra: np.ndarray  # on the modes of the grid: one for all records, or one for each
    units: Units

    def average(self) -> Average:
        """Return each record's standardised average, and its variance under the spectra."""
        average, weights, variance = self.data.average()
        if np.abs(average).max() < NEGLIGIBLE_AVERAGE:  # as in the training data; saves an FFT
            return Average(np.zeros(len(average)), variance)
        grid = self.data.grid
        return Average(average, variance + grid.total(self.spectra * power(grid.forward(weights))))


def grid_problem(
    covariance: Covariance, stack: Stack, grid: Grid, response: ResponseOperator | None = None
) -> GridProblem:
    """Standardise a stack, and put it and its spectra on a grid."""
    standard, units = standardise(covariance.spectra, stack, response)
    data = response.observations(grid, *standard) if response else Observations(grid, *standard)
    n_repeats = len(units.level) // covariance.n_columns
    spectra = np.tile(covariance.spectra_on(grid), (n_repeats, *[1] * grid.ndim))
    return GridProblem(data, spectra, units)


def interpolation_response(positions: np.ndarray) -> ResponseOperator:
    """Return the response that interpolates a series' cells to ascending positions."""
    n_cells = max(ceil(positions[-1]) + 1, MIN_CUBIC_CELLS)
    return ResponseOperator(interpolation_matrix(positions, n_cells), (n_cells,), 1.0)


@dataclass
class Router:
    """Builds the posterior of a stack under one covariance.

    A solve on a regular grid starts from the last one, if that had the same observed cells. So a
    stack is cheap to condition again after its model has been adjusted.
    """

    covariance: Covariance
    solver: str  # "auto", "dense" or "iterative"
    approximate: bool = False  # whether a quick, less accurate posterior mean will do
    last_solver: AnyGridSolver | None = None  # set by `condition`, on a regular grid

    def condition(self, stack: Stack, record: Record | None) -> StationaryPosterior:
        """Return the posterior. `record` supplies the times or the response, if there are any."""
        if record is not None and record.response:
            return self._behind_response(stack, record.response)
        positions = row_positions(self.covariance.first.geometry, record)
        if positions is None:
            return self._on_grid(stack)
        return self._at_uneven_times(stack, positions)

    def _on_grid(self, stack: Stack) -> Conditional:
        covariance, first = self.covariance, self.covariance.first
        observed = ~np.isnan(stack.values)
        n_rows = observed.shape[1]
        counts = observed.reshape(-1, covariance.n_columns * n_rows).sum(axis=1)
        is_related = covariance.relation is not None
        is_short_series = covariance.is_open_series and select.suits_window(
            counts, observed.shape, first.grid.size, self.solver
        )
        if is_short_series or (is_related and select.grants_dense_request(counts, self.solver)):
            table = covariance.lag_table(n_rows)
            lookups: list[Lookup] = [partial(lookup_covariance, table)] * len(counts)
            return self._in_windows(stack, lookups, table[n_rows - 1].diagonal())

        grid = covariance.grid_for(observed.shape[1:])
        problem = grid_problem(covariance, stack, grid)
        data, spectra, units = problem
        if covariance.relation is None:
            kernel, solver_name = Kernel(grid, spectra[0]), self.solver
        else:
            kernel, solver_name = covariance.relation.kernel(grid, spectra), "iterative"
        previous = self._last_solver_if_same_cells(data)
        solver = select.grid_solver(
            data, kernel, solver_name, first.seed, previous=previous, noise=first.noise
        )
        self.last_solver = solver
        return Conditional(self._with_tolerance(solver), observed, units, problem.average)

    def _last_solver_if_same_cells(self, data: Observations) -> AnyGridSolver | None:
        """Return the last solver if it had the same grid and the same unknown cells as `data`."""
        last = self.last_solver
        if not isinstance(last, GridSolver) or last.data.shape != data.shape:
            return None
        return last if np.array_equal(last.data.free, data.free) else None

    def _at_uneven_times(self, stack: Stack, positions: np.ndarray) -> StationaryPosterior:
        """Use the exact times where that is affordable, and otherwise a fine enough grid."""
        covariance, first = self.covariance, self.covariance.first
        positions = with_long_gaps_cut(first, positions, stack.values)
        on_cells = positions_to_snap(first.geometry, positions, stack.values)
        if on_cells is not None:
            return self._snapped(stack, on_cells)

        # Few observations: look the kernel up at their exact lags.
        smooth, cells_per_cell = covariance.interpolable
        router = replace(self, covariance=smooth)
        n_sets = len(positions)
        n_observed = np.sum(~np.isnan(stack.values).reshape(n_sets, -1), axis=1).max()
        if select.suits_uneven_window(n_observed, stack.values.shape, n_sets, self.solver):
            kernel = smooth.lagged_kernel(bool(positions.max() >= first.geometry.window[0]))
            longest_lag = cells_per_cell * positions.max()
            if kernel.covers_grid or longest_lag < MAX_RANGE_FRACTION * kernel.max_lag:
                lookups: list[Lookup] = [
                    partial(kernel.between, cells_per_cell * times) for times in positions
                ]
                return router._in_windows(stack, lookups, kernel.variances)

        # One long series: its rows interpolate a field on the grid.
        if len(stack.values) == 1:
            return router._interpolated(stack, cells_per_cell * positions[0])

        # Several long series: snap them to a grid with several cells for each row.
        if positions.max() > REFINEMENT * n_observed / covariance.n_columns:
            return self._snapped(stack, positions)
        return replace(self, covariance=covariance.refined)._snapped(stack, REFINEMENT * positions)

    def _in_windows(
        self, stack: Stack, lookups: list[Lookup], variances: np.ndarray
    ) -> Conditional:
        """Solve each set by dense algebra, with its lookup. `variances` are the columns'."""
        covariance, first = self.covariance, self.covariance.first
        standard, units = standardise(covariance.spectra, stack)
        windows = [
            WindowSolver(lookup, variances, values, errors, first.noise)
            for lookup, (values, errors) in zip(
                lookups, standard.sets(covariance.n_columns), strict=True
            )
        ]
        average = partial(_averages, windows)
        return Conditional(IndependentSolvers(windows), ~np.isnan(stack.values), units, average)

    def _snapped(self, stack: Stack, positions: np.ndarray) -> Snapped:
        return Snapped(self.covariance.spectra, self._on_grid, stack, positions)

    def _interpolated(self, stack: Stack, positions: np.ndarray) -> Conditional:
        """Return the posterior at the rows of one series, which lie between the cells."""
        response = interpolation_response(positions)
        problem, solver = self._solve_behind(stack, response)
        observed = ~np.isnan(stack.values)
        return Conditional(
            self._with_tolerance(solver),
            observed,
            problem.units,
            problem.average,
            interpolation=response.matrix,
        )

    def _behind_response(self, stack: Stack, response: ResponseOperator) -> Conditional:
        """Return the posterior of the field behind each record."""
        model = self.covariance.first
        problems, solvers = zip(
            *(self._solve_behind(record, response) for record in stack.sets(1)), strict=True
        )
        last = problems[-1]
        # The solver of a record without observations is given an uninformative first one.
        observed = ~np.isnan(stack.values)
        observed[~observed.any(axis=1), 0] = True

        # Part of the fitted noise may be detail of the field that the observations average over.
        # It is given the noise's standard error, and the same power in each unresolved octave.
        width = max(last.data.width, 1.0) if last.data.has_locations else 1.0
        noise_std = model.report.noise_std / model.scale**2 * model.geometry.gain / response.gain
        return Conditional(
            IndependentSolvers(solvers),
            observed,
            last.units,
            partial(_averages, problems),
            response,
            unresolved_variance=noise_std * np.log(width) / width,
            widening=model.widening or 1,
        )

    def _solve_behind(
        self, record: Stack, response: ResponseOperator
    ) -> tuple[GridProblem, AnyGridSolver]:
        """Return the problem and the solver for one record behind a response."""
        # The noise belongs to the observations, so its level in the field depends on the response.
        fitted = self.covariance.first
        model = replace(fitted, noise_variance=fitted.noise_variance / response.gain)
        n_rows, *other_axes = response.window
        grid = model.grid_for((n_rows + model.margin(n_rows), *other_axes))
        problem = grid_problem(Covariance([model]), record, grid, response)
        kernel = Kernel(grid, problem.spectra[0])
        solver = select.grid_solver(
            problem.data, kernel, self.solver, model.seed, noise=model.noise
        )
        return problem, solver

    def _with_tolerance(self, solver: AnyGridSolver) -> AnyGridSolver:
        """Relax the tolerance of a new solver, if an approximate mean will do."""
        if self.approximate and isinstance(solver, GridSolver):
            solver.tolerance_factor = APPROXIMATE_TOLERANCE_FACTOR
        return solver


def _averages(parts: Sequence[GridProblem | WindowSolver]) -> Average:
    """Join the averages of consecutive parts of a stack."""
    return Average(*np.hstack([part.average() for part in parts]))
