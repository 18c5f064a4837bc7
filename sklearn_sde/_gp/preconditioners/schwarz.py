"""An additive Schwarz preconditioner for fields: a sum of solves on overlapping subdomains.

The *free* cells are the unknowns: gaps, padding, and observations with a standard error. A is their
posterior precision, and M its approximation.

Most free cells of a three-dimensional field are padding. Each slab of padding is a *prism*: a
cross-section that is repeated along all other axes. So is *land*, the locations that are missing
at all times, as in maps of the ocean. A prism is solved exactly by FFT. The remaining holes in the
data get a sparse approximation.
"""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, sparse

from ..._data.gridded import Observations
from ..._utils.fft import Grid, power
from ..._utils.linalg import MAX_ENTRIES_IN_CACHE, NUGGET, SparseInverseCholesky
from .base import VariancePreconditioner
from .neighbours import (
    correlation_lengths,
    dilated,
    eroded,
    neighbour_offsets,
    regress_on_neighbours,
    with_overlap,
)
from .vecchia import VecchiaPreconditioner

# Operations per grid cell that the Cholesky factors of a prism may take. More would cost as much as
# the iterations that they save. The limit is lower on two axes, where kriging alone does well.
MAX_PRISM_WORK = 4000
MAX_PRISM_WORK_2D = 600
LAND_MARGIN = 1  # cells of padding next to land that are included in its prism

# The sparse approximate inverse is used for holes that are shallow almost everywhere.
MAX_SHALLOW_DEPTH = 2  # cells from the data, along the axis with the longest correlation
MAX_DEEP_FRACTION = 0.02  # of the cells in holes
N_NEIGHBOURS = 12  # twice as many would save only a sixth of the iterations
CANDIDATES_PER_NEIGHBOUR = 8


class _Subdomain(NamedTuple):
    """Some of the unknown cells, with an inverse of the posterior precision restricted to them."""

    unknowns: np.ndarray  # indices into ``data.free``, in the shape of the solver's vectors
    solver: VariancePreconditioner


class SchwarzPreconditioner:
    """``M^-1`` is the sum of exact solves on the prisms and an approximate solve on the holes.

    It works in single precision, which is enough for a preconditioner.
    """

    def __init__(self, data: Observations, spectrum: np.ndarray) -> None:
        grid = data.grid
        is_free = np.zeros(data.shape, bool)
        is_free.ravel()[data.free] = True
        free_index = np.cumsum(is_free).reshape(data.shape) - 1
        self._n_free = len(data.free)
        self._subdomains: list[_Subdomain] = []

        max_work = MAX_PRISM_WORK if grid.ndim > 2 else MAX_PRISM_WORK_2D
        in_solved_prism = np.zeros(grid.shape, bool)
        in_expensive_prism = np.zeros(grid.shape, bool)
        for section in unobserved_sections(data):
            # One Cholesky factor, of cubic cost, for each frequency along the prism.
            work_per_cell = float(section.sum()) ** 3 / prod(section.shape)
            if work_per_cell <= max_work:
                prism = PrismSolver(grid, spectrum, section)
                self._subdomains.append(_Subdomain(prism.entries(free_index), prism))
                in_solved_prism |= section
            else:
                in_expensive_prism |= section

        holes = is_free & (in_expensive_prism | ~in_solved_prism)
        if holes.any():
            subdomain = self._hole_subdomain(data, spectrum, holes, is_free, free_index)
            self._subdomains.append(subdomain)

    def _hole_subdomain(
        self,
        data: Observations,
        spectrum: np.ndarray,
        holes: np.ndarray,
        is_free: np.ndarray,
        free_index: np.ndarray,
    ) -> _Subdomain:
        """Choose a sparse solver for the `holes`, and extend them to overlap the other subdomains.

        The holes are the unknown cells that the exact solves by FFT leave over.

        `free_index` gives the index into ``data.free`` of each cell for which `is_free` is set.
        """
        grid = data.grid
        lengths = correlation_lengths(grid.kernel(spectrum))
        deep = eroded(holes, np.rint(MAX_SHALLOW_DEPTH * lengths))
        is_shallow = deep.sum() <= MAX_DEEP_FRACTION * holes.sum()
        has_standard_errors = data.weight.any()
        if grid.ndim > 2 and is_shallow and not has_standard_errors:
            unknowns = free_index[is_free & dilated(holes, np.ones(grid.ndim))]
            return _Subdomain(unknowns, _approximate_inverse(data, spectrum, unknowns, lengths))
        if self._subdomains:
            holes = is_free & with_overlap(holes, lengths)
        unknowns = free_index[holes]
        return _Subdomain(unknowns, VecchiaPreconditioner(data, spectrum, unknowns))

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return ``M^-1 b`` for each row of b, in the dtype of b."""
        if len(b) > 1 and b.size > MAX_ENTRIES_IN_CACHE:
            return np.concatenate([self.solve(row[None]) for row in b])
        rhs = b.astype(np.float32, copy=False)
        total = np.zeros(b.shape, np.float32)
        for unknowns, solver in self._subdomains:
            solutions = solver.solve(rhs.take(unknowns, axis=1))
            for row, solution in zip(total, solutions, strict=True):
                row[unknowns] += solution
        return total.astype(b.dtype, copy=False)

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of ``M^-1``."""
        diagonal = np.zeros(self._n_free)
        for unknowns, solver in self._subdomains:
            diagonal[unknowns] += solver.inverse_diagonal()
        return diagonal


def _approximate_inverse(
    data: Observations, spectrum: np.ndarray, subset: np.ndarray, lengths: np.ndarray
) -> SparseInverseCholesky:
    """Return a factored sparse approximate inverse ``U' U`` of A on a `subset` of the unknowns.

    A is treated as a covariance, under which each cell is regressed on its nearest earlier ones, so
    that ``U A U'`` is nearly the identity. Unlike kriging from neighbours, this accounts for all
    observed cells. But it couples only nearby unknowns, so it suits only shallow holes. Without it,
    a cube with such holes takes about twice as long.
    """
    grid, cells, n_cells = data.grid, data.free[subset], len(subset)
    column_of = np.full(data.shape, -1, np.int32)
    column_of.ravel()[cells] = np.arange(n_cells)
    # Cells outside the subset get the last stage, so they are never chosen as neighbours.
    stage_of = np.where(column_of < 0, n_cells, column_of)
    precision = grid.kernel(1 / spectrum)
    offsets = neighbour_offsets(
        [np.ones(grid.ndim, int)], lengths, grid, CANDIDATES_PER_NEIGHBOUR * N_NEIGHBOURS
    )
    weights, residual_variance = regress_on_neighbours(
        grid, precision, stage_of, column_of, cells, offsets, N_NEIGHBOURS, np.float32
    )
    root = sparse.eye_array(n_cells, dtype=np.float32, format="csr") - weights
    root.data *= np.repeat(residual_variance**-0.5, np.diff(root.indptr))
    return SparseInverseCholesky(root)


class PrismSolver:
    """The exact inverse of the posterior precision A on a prism, a repeated cross-section.

    Along the axes on which the cross-section is repeated, A is circulant. An FFT along them leaves
    one small dense system per frequency, with one unknown per cell of the cross-section. Without
    these exact solves of the padding, a field takes over half as long again.

    Parameters
    ----------
    grid : Grid
        The periodic grid.
    spectrum : ndarray of shape grid.half_shape
        The prior spectrum.
    section : boolean ndarray with grid.ndim axes
        The cross-section. It has length 1 on the axes along which it is repeated.
    """

    def __init__(self, grid: Grid, spectrum: np.ndarray, section: np.ndarray) -> None:
        section_axes = [axis for axis, n in enumerate(section.shape) if n > 1]
        fft_axes = [axis for axis in range(grid.ndim) if axis not in section_axes]
        section_grid = Grid(tuple(grid.shape[axis] for axis in section_axes))
        self._fft_grid = Grid(tuple(grid.shape[axis] for axis in fft_axes))
        self._axis_order = (0, *np.add(section_axes + fft_axes, 1))
        self._section = section.squeeze(tuple(fft_axes))

        # The prior precision, by frequency along the prism and by lag across it.
        kept_modes = range(self._fft_grid.half_shape[-1])
        by_mode = grid.unfold(1 / spectrum).take(kept_modes, fft_axes[-1])
        by_lag = fft.ifftn(by_mode.transpose(fft_axes + section_axes), axes=section_grid.axes)
        by_lag = by_lag.reshape(-1, section_grid.size)
        by_lag[:, 0] *= 1 + NUGGET

        # The inverse is stored as a factor, since a rounded inverse may not be positive definite.
        cells = np.flatnonzero(section)
        factors = np.linalg.cholesky(by_lag.take(section_grid.lags(cells, cells), axis=1))
        self._inverse_factors = _invert_lower(factors).astype(np.complex64)

    def entries(self, fields: np.ndarray) -> np.ndarray:
        """Extract the prism from a stack of fields, as (record, cell of the section, *FFT axes)."""
        return np.ascontiguousarray(fields.transpose(self._axis_order)[:, self._section])

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Solve for a batch of right-hand sides, each in the shape that `entries` returns."""
        n_frequencies, n_section_cells, _ = self._inverse_factors.shape
        modes = self._fft_grid.forward(b)
        by_frequency = modes.reshape(-1, n_section_cells, n_frequencies).T.copy()
        whitened = self._inverse_factors @ by_frequency
        # Conjugating the vectors twice is cheaper than conjugating the factors.
        solved = (whitened.conj().swapaxes(1, 2) @ self._inverse_factors).conj()
        return self._fft_grid.inverse(solved.transpose(1, 2, 0).reshape(modes.shape))

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of the inverse, with length 1 on the axes where it is constant."""
        grid = self._fft_grid
        by_frequency = power(self._inverse_factors).sum(axis=1).T.reshape(-1, *grid.half_shape)
        return np.expand_dims(grid.total(by_frequency), grid.axes) / grid.size


def unobserved_sections(data: Observations) -> Iterator[np.ndarray]:
    """Yield the cross-sections of the prisms in which no record has an observation.

    A prism is a region that repeats one cross-section along the remaining axes.

    First come the slabs: for each axis, the positions at which nothing is observed, such as its
    padding. Last comes the land, which is unobserved along the whole of the first axis.
    """
    observed = np.asarray(data.observed.any(axis=0))
    axes = range(data.grid.ndim)
    slabs = [~np.max(observed, tuple(set(axes) - {axis}), keepdims=True) for axis in axes]
    yield from (slab for slab in slabs if slab.any())

    never_observed = ~observed.any(axis=0, keepdims=True)
    land = never_observed.copy()
    for slab in slabs[1:]:
        land &= ~slab
    if land.any():
        yield never_observed & ndimage.maximum_filter(land, 2 * LAND_MARGIN + 1, mode="wrap")


def _invert_lower(factors: np.ndarray) -> np.ndarray:
    """Invert a stack of lower triangular matrices by recursive block inversion.

    NumPy's batched inverse would ignore their structure and compute a general LU factorisation.
    """
    size = factors.shape[-1]
    if size == 1:
        return 1 / factors
    half = size // 2
    upper_left = _invert_lower(factors[:, :half, :half])
    lower_right = _invert_lower(factors[:, half:, half:])
    inverse = np.zeros_like(factors)
    inverse[:, :half, :half] = upper_left
    inverse[:, half:, half:] = lower_right
    inverse[:, half:, :half] = -lower_right @ factors[:, half:, :half] @ upper_left
    return inverse
