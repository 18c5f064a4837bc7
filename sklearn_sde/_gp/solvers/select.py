"""The choice of solver. It changes the time that a posterior takes, and never the answer.

===================  =============================================================================
`WindowSolver`       Cholesky factor of a kernel that is looked up; for short series
`DenseSolver`        Cholesky factor on a periodic grid; for few observations behind any response
`MaskedSolver`       conjugate gradients for the missing cells; for masks of any size
`BandedSolver`       conjugate gradients for the field; for a series behind a local response
`ScatteredSolver`    conjugate gradients for the observations; for any other response
===================  =============================================================================

The argument `solver` is the user's: "auto", "dense" or "iterative". The thresholds below are the
measured sizes at which the times of two solvers cross.
"""

import numpy as np

from ..._data.gridded import Observations
from ..._data.indirect import ResponseData
from ..._utils.runtime import warn
from ..._utils.validation import MAX_DENSE_OBSERVATIONS
from ..kernels import Kernel
from .base import AnyGridSolver, IndependentGridSolvers
from .conjugate_gradient import IterativeSolver
from .dense import DenseSolver
from .indirect import BandedSolver, ScatteredSolver
from .masked import MaskedSolver

# Behind a mask, dense algebra costs about the squared number of observations in each record. It
# is used while that is below a budget, which grows with the cells that conjugate gradients visit.
DENSE_BUDGET_PER_SERIES_CELL = 30
DENSE_BUDGET_PER_FIELD_CELL = 400  # on several axes, iterations are more, and more expensive
DENSE_BUDGET_RANGE = 400**2, 1500**2
MAX_DENSE_RECORDS = 256  # each has a factor of its own, which costs a few calls
# The time of an iterative solve for each cell, in the operations of dense algebra.
ITERATIVE_OPERATIONS_PER_CELL = 8000

# Behind a response, dense algebra is used up to so many observations
MAX_DENSE_BANDED = 400  # of a series, where each covers a short stretch,
MAX_DENSE_LOCAL = 700  # of other local averages,
MAX_DENSE_NONLOCAL = 2500  # and of those that have no location, such as rays.
# It also takes over from conjugate gradients that turn out to be slow:
MAX_DENSE_FALLBACK = 4000  # up to so many observations,
MAX_ITERATIONS_PER_OBSERVATION = 0.1  # and beyond so many iterations, which cost as much.

# A `WindowSolver` takes a stack of series on a grid up to these sizes.
MAX_WINDOW_CELLS = 3000
MAX_WINDOW_SETS = 8
MAX_WINDOW_OBSERVATIONS = 900
MAX_WINDOW_OBSERVATIONS_AFTER_LONG_FIT = 1500  # whose large grid would slow every iteration
LONG_FIT_RATIO = 4  # cells of the fitted grid for each row of the record
# It takes any number of sets that are short or have few values, while their factors fit in memory.
MAX_SMALL_SET_OBSERVATIONS = 256
MAX_SMALL_SET_ENTRIES = 2**24

# It takes series at uneven times up to these.
MAX_UNEVEN_OBSERVATIONS = 1000
MAX_UNEVEN_OBSERVATIONS_IN_STACK = 2000  # where the alternative is to snap the rows to cells
MAX_UNEVEN_PAIRS = 2**23  # of an observation and any row, in each set


def grid_solver(
    data: Observations,
    kernel: Kernel,
    solver: str,
    seed: int,
    tolerance: float | None = None,
    previous: AnyGridSolver | None = None,
    noise: float = 0.0,
) -> AnyGridSolver:
    """Return the solver that conditions a kernel on standardised data.

    The kernel's spectrum has a white part of level `noise`. See `IterativeSolver` for `seed`,
    `tolerance` and `previous`.

    Behind a response, a dense factor takes over from iterations that turn out to be slow. Without
    that, a blur with almost no noise takes several times as long.
    """
    is_dense = resolve_solver(data, solver) == "dense"
    if len(data.parts) > 1:
        return _solver_for_each_record(data, kernel, solver, seed, tolerance, previous, noise)
    if is_dense and len(data.values) > 1:
        return _solver_for_each_record(data, kernel, "dense", seed, tolerance, previous, noise)
    if is_dense:
        return DenseSolver(data, kernel, noise)

    warm_start = previous if isinstance(previous, IterativeSolver) else None
    if not isinstance(data, ResponseData):
        return MaskedSolver(data, kernel, noise, seed, tolerance, warm_start)

    # Behind a response, the number of iterations is hard to predict, so it is tried out.
    may_fall_back = solver == "auto" and data.n_observed <= MAX_DENSE_FALLBACK
    if may_fall_back and isinstance(previous, DenseSolver):
        return DenseSolver(data, kernel, noise)
    solver_class = BandedSolver if BandedSolver.suits(data) else ScatteredSolver
    iterative = solver_class(data, kernel, noise, seed, tolerance, warm_start)
    max_iterations = int(MAX_ITERATIONS_PER_OBSERVATION * data.n_observed)
    if may_fall_back and not iterative.solves_within(max_iterations):
        return DenseSolver(data, kernel, noise)
    return iterative


def joint_solver(
    data: Observations,
    kernel: Kernel,
    seed: int = 0,
    tolerance: float | None = None,
    previous: MaskedSolver | None = None,
) -> MaskedSolver:
    """Return the one solver that takes any kernel, also one that couples the records."""
    return MaskedSolver(data, kernel, 0.0, seed, tolerance, previous)


def _solver_for_each_record(
    data: Observations,
    kernel: Kernel,
    solver: str,
    seed: int,
    tolerance: float | None,
    previous: AnyGridSolver | None,
    noise: float,
) -> IndependentGridSolvers:
    """Solve independent records one by one. Their squared errors add up to the tolerance."""
    if tolerance:
        tolerance = tolerance / len(data.records)
    parts = []
    for i, record in enumerate(data.records):
        earlier = previous.parts[i] if isinstance(previous, IndependentGridSolvers) else None
        parts.append(grid_solver(record, kernel, solver, seed + i, tolerance, earlier, noise))
    return IndependentGridSolvers(data, parts)


def resolve_solver(data: Observations, solver: str) -> str:
    """Return "dense" or "iterative": the named solver, or for "auto" the faster one."""
    if solver != "auto":
        return solver
    first = data.parts[0]
    if isinstance(first, ResponseData):
        is_small = first.n_observed <= _max_dense_observations(first)
    else:
        is_series = data.grid.ndim == 1
        per_cell = DENSE_BUDGET_PER_SERIES_CELL if is_series else DENSE_BUDGET_PER_FIELD_CELL
        budget = np.clip(per_cell * data.values.size, *DENSE_BUDGET_RANGE)
        counts = np.count_nonzero(data.observed, axis=data.grid.axes)
        is_small = counts @ counts <= budget and len(counts) <= MAX_DENSE_RECORDS
    return "dense" if is_small else "iterative"


def solver_for_many(counts: np.ndarray, n_cells: int, n_solves: int) -> str:
    """Return the solver for many right-hand sides, on series with these numbers of observations.

    One Cholesky factor serves them all, so dense algebra pays for longer series than usual.
    """
    counts = counts.astype(float)
    dense_operations = np.sum(counts**2 * (counts / 3 + n_solves))
    iterative_operations = ITERATIVE_OPERATIONS_PER_CELL * n_cells * n_solves
    is_faster = dense_operations < iterative_operations and len(counts) <= MAX_DENSE_RECORDS
    return "dense" if is_faster else "auto"


def _max_dense_observations(data: ResponseData) -> int:
    if BandedSolver.suits(data):
        return MAX_DENSE_BANDED
    if data.has_locations:
        return MAX_DENSE_LOCAL
    return MAX_DENSE_NONLOCAL


def suits_window(counts: np.ndarray, shape: tuple[int, ...], fitted_size: int, solver: str) -> bool:
    """Tell whether a `WindowSolver` is the fastest solver for a stack of series on a grid.

    `counts` are the observations in each independent set, `shape` is the stack's, and
    `fitted_size` counts the cells of the grid on which the spectrum was fitted.
    """
    n_records, n_rows = shape
    n_cells = n_records * n_rows
    if solver == "iterative" or n_cells > MAX_WINDOW_CELLS * len(counts):
        return False
    if len(counts) > MAX_WINDOW_SETS or n_cells > MAX_WINDOW_CELLS:
        are_small = counts.max() <= MAX_SMALL_SET_OBSERVATIONS
        return bool(are_small and counts @ counts <= MAX_SMALL_SET_ENTRIES)
    if LONG_FIT_RATIO * n_rows < fitted_size:
        return bool(np.linalg.norm(counts) <= MAX_WINDOW_OBSERVATIONS_AFTER_LONG_FIT)
    return bool(np.linalg.norm(counts) <= MAX_WINDOW_OBSERVATIONS)


def suits_uneven_window(n_observed: int, shape: tuple[int, ...], n_sets: int, solver: str) -> bool:
    """Tell the same at uneven times. `n_observed` is the largest count in any set."""
    n_records, n_rows = shape
    if solver == "iterative" or n_observed * n_records * n_rows > MAX_UNEVEN_PAIRS * n_sets:
        return False
    if n_records > 1:
        return n_observed <= MAX_UNEVEN_OBSERVATIONS_IN_STACK
    return n_observed <= MAX_UNEVEN_OBSERVATIONS


def grants_dense_request(counts: np.ndarray, solver: str) -> bool:
    """Tell whether related columns get the dense algebra that the user asked for.

    Warn if it was asked for, but the observations, counted for each set, are too many.
    """
    if solver != "dense":
        return False
    if np.linalg.norm(counts) <= MAX_DENSE_OBSERVATIONS:
        return True
    warn(
        f"solver='dense' takes about {MAX_DENSE_OBSERVATIONS:,} values at most, but the related "
        f"columns have {counts.sum():,}, so they are solved iteratively. Set solver='auto'."
    )
    return False
