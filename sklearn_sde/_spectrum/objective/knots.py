"""The frequencies at which the spectrum is parameterised, and interpolation between them.

There are three sets of frequencies, from coarse to fine:

knots
    carry the parameters tau and t. They are about 10% apart, and closer near a line.
nodes
    are the knots and some points between them. The likelihood is summed on the nodes, so that
    the cost of evaluating it does not grow with the data.
modes
    are the frequencies of the grid's real FFT.

Values go from coarse to fine by linear interpolation, and sums go back by its transpose.
"""

from collections.abc import Iterable, Sequence, Sized
from functools import cached_property, lru_cache, reduce
from itertools import pairwise
from math import ceil, prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._utils.fft import Grid, matmul_along_axis, two_point_matrix
from .sampling import Sampling

KNOT_STEP = 0.1  # default spacing of the knots, relative to their distance from k = 0
LINE_KNOT_STEP = 0.6  # largest spacing relative to their distance from a line
COARSEST_KNOT_STEP = 20.0  # leaves only a few knots on each axis
# A field's knots are made coarser, by this factor at a time, until the Cholesky factor of the
# curvature costs no more than the bound, which is in knots times squared bandwidth.
COARSENING_FACTOR = 1.2
MAX_CHOLESKY_COST = 3e8
N_FINE_NODES = 512  # about so many evenly spaced nodes resolve the peaks of a series' baseline
MAX_POLYNOMIAL_ORDER = 24  # of an ARMA baseline
# Exponents for the geometrically spaced points on which the density of knots is integrated.
_QUADRATURE_EXPONENTS = np.linspace(0, 1, 256)


class Frequencies:
    """The modes `k` of a series' grid of `n` cells, prepared for evaluating a baseline.

    Attributes
    ----------
    f : ndarray of shape (n_frequencies,)
        The frequencies in cycles per cell.
    waves : ndarray of shape (MAX_POLYNOMIAL_ORDER, n_frequencies)
        The powers ``z, z**2, ...`` of the lag operator ``z = exp(-2 pi i f)``.
    """

    def __init__(self, k: np.ndarray, n: int) -> None:
        # Moving k = 0 to half a mode keeps a power law, or a pole at z = 1, finite.
        self.f = np.maximum(k, 0.5) / n
        z = np.exp(-2j * np.pi * self.f)
        self.waves = np.cumprod(np.tile(z, (MAX_POLYNOMIAL_ORDER, 1)), axis=0)


class KnotLayout(NamedTuple):
    """All of some `Knots` that the smoothness penalties depend on, in a hashable form."""

    axes: tuple[tuple[float, ...], ...]
    offsets: tuple[tuple[float, ...], ...]
    nyquist: tuple[float, ...]
    line_unit: float


class Knots:
    """A tensor product of signed frequencies, dense near zero and near each line.

    The spectrum of a real field is even, so the knots at k and -k have one parameter.

    Parameters
    ----------
    grid : Grid
        The padded grid of the data.
    lines : iterable of int
        The modes at which a series has lines.
    step : float, optional
        The relative spacing of the knots. By default the finest that is affordable.
    sampling : Sampling, optional
        By default the data are taken to resolve every mode.

    Attributes
    ----------
    axes : list of ndarray
        The knots of each axis, ascending from ``-(n // 2)`` to ``n // 2``.
    size : int
        The number of parameters in tau, and in t: about half the number of knots.
    index : ndarray of int, with one axis for each of `axes`
        The parameter that belongs to each knot.
    nodes : list of ndarray
        The nodes of each axis. As in a real FFT, the last axis has no negative ones.
    to_nodes : sparse array of shape (n_nodes, size)
        Interpolates the parameters to the flattened nodes.
    from_nodes : sparse array of shape (size, n_nodes)
        Its transpose, which turns a gradient at the nodes into one in the parameters.
    """

    def __init__(
        self,
        grid: Grid,
        lines: Iterable[int] = (),
        step: float | None = None,
        sampling: Sampling | None = None,
    ) -> None:
        if sampling is None:
            sampling = Sampling(nyquist=tuple(n / 2 for n in grid.shape))
        self.sampling = sampling
        self.grid = grid
        self.lines = np.array(sorted(lines), int)
        self.axes = self._affordable_axes() if step is None else self._place_axes(step)
        self.index = parameter_index(self.axes)
        self.size = self.index.size // 2 + 1

        self.nodes = _place_nodes(self.axes, grid)
        n_knots = self.index.size
        parameters_to_knots = sparse.csr_array(
            (np.ones(n_knots), self.index.ravel(), np.arange(n_knots + 1)),
            shape=(n_knots, self.size),
        )
        knots_to_nodes = kron(list(map(_knots_to_nodes, self.axes, self.nodes, grid.shape)))
        self.to_nodes = knots_to_nodes @ parameters_to_knots
        self.from_nodes = self.to_nodes.T.tocsr()

    def _affordable_axes(self) -> list[np.ndarray]:
        """Return the finest knots for which the curvature can be factored within the budget."""
        step = KNOT_STEP
        axes = self._place_axes(step)
        while _cholesky_cost(axes) > MAX_CHOLESKY_COST and step < COARSEST_KNOT_STEP:
            step *= COARSENING_FACTOR
            axes = self._place_axes(step)
        return axes

    def _place_axes(self, step: float) -> list[np.ndarray]:
        """Return the knots of each axis at this relative spacing. Only axis 0 can have lines."""
        axes = []
        for axis, n in enumerate(self.grid.shape):
            lines = self.lines.tolist() if axis == 0 else []
            axes.append(_place_axis(n // 2, lines, step, self.sampling.line_unit))
        return axes

    @property
    def layout(self) -> KnotLayout:
        return KnotLayout(
            axes=tuple(tuple(knots.tolist()) for knots in self.axes),
            offsets=tuple(tuple(self.offsets(axis).tolist()) for axis in range(self.grid.ndim)),
            nyquist=self.sampling.nyquist,
            line_unit=self.sampling.line_unit,
        )

    @property
    def positive(self) -> np.ndarray:
        """The knots k >= 0 of a series: the frequency of each parameter."""
        return self.axes[0][self.size - 1 :]

    @cached_property
    def _nodes_to_modes(self) -> list[sparse.csr_array]:
        return [
            interpolation(nodes, self.grid.modes(axis)) for axis, nodes in enumerate(self.nodes)
        ]

    @cached_property
    def _modes_to_nodes(self) -> list[sparse.csc_array]:
        return [matrix.T for matrix in self._nodes_to_modes]

    @cached_property
    def node_counts(self) -> np.ndarray:
        """The number of modes that each node represents."""
        return self.sum_to_nodes(np.ones(self.grid.half_shape))

    @cached_property
    def frequencies(self) -> Frequencies:
        """The nodes of a series, prepared for evaluating a baseline."""
        return Frequencies(self.nodes[0], self.grid.size)

    def interpolate_to_modes(self, values: np.ndarray) -> np.ndarray:
        """Interpolate values of shape (n_nodes,) to the modes, of shape ``grid.half_shape``."""
        result = values.reshape([len(nodes) for nodes in self.nodes])
        for axis, matrix in enumerate(self._nodes_to_modes):
            result = matmul_along_axis(matrix, result, axis)
        return np.ascontiguousarray(result)

    def sum_to_nodes(self, values: np.ndarray) -> np.ndarray:
        """Sum values of shape ``grid.half_shape`` into the nodes, counting both k and -k.

        Each mode is divided between the nodes on either side by its interpolation weights.
        """
        result = values * self.grid.multiplicity
        for axis, matrix in enumerate(self._modes_to_nodes):
            result = matmul_along_axis(matrix, result, axis)
        return result.ravel()

    def interpolate_from(self, other: "Knots", values: np.ndarray) -> np.ndarray:
        """Interpolate the parameters of a series from other knots to these."""
        return interpolation(other.positive, self.positive) @ values

    def distance_to_lines(self, k: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """Return the distance of each k from the nearest line, in `Sampling.line_unit`."""
        return np.abs(k[:, None] - lines).min(axis=1, initial=np.inf) / self.sampling.line_unit

    def offsets(self, axis: int) -> np.ndarray:
        """Return each knot's signed distance from the nearest line, or from zero if nearer."""
        k = self.axes[axis]
        if axis > 0:
            return k
        centres = np.concatenate([-self.lines[::-1], [0], self.lines])
        midpoints = (centres[1:] + centres[:-1]) / 2
        nearest = centres[np.searchsorted(midpoints, np.abs(k))]
        return np.sign(k) * (np.abs(k) - nearest)


def kron(factors: Sequence[sparse.sparray]) -> sparse.csr_array:
    """Return the Kronecker product of one sparse matrix for each axis."""
    return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)


def interpolation(source: np.ndarray, target: np.ndarray) -> sparse.csr_array:
    """Return the matrix of linear interpolation from ascending `source` points to `target`."""
    position = np.interp(target, source, np.arange(len(source)))
    left = position.astype(np.int32)
    right = np.minimum(left + 1, len(source) - 1)
    return two_point_matrix(left, right, position - left, len(source))


def _place_axis(highest: int, lines: list[int], step: float, line_unit: float) -> np.ndarray:
    """Return knots from ``-highest`` to ``highest``, with one at zero and one on each line."""
    edges = np.unique([0, *lines, highest]).tolist()
    line_set = set(lines)
    pieces = [
        _knots_between(low, high, high in line_set, step, line_unit)
        for low, high in pairwise(edges)
    ]
    positive = np.concatenate([[0.0], *pieces])
    return np.concatenate([-positive[:0:-1], positive])


@lru_cache(maxsize=1024)  # adding a line changes only the interval in which it falls
def _knots_between(
    low: int, high: int, ends_on_line: bool, step: float, line_unit: float
) -> np.ndarray:
    """Return the knots in the interval (low, high], where `low` is zero or a line.

    The desired spacing is ``step * k``, less near a line, and never below one mode. The knots lie
    at equal increments of the integral of ``dk / spacing``.
    """
    # The spacing changes fastest near both ends, so the integrand is sampled densely there.
    from_end = (high - low + 1) ** _QUADRATURE_EXPONENTS - 1
    k = np.sort(np.concatenate([low + from_end, high - from_end]))
    spacing = step * k
    if low > 0:
        spacing = np.minimum(spacing, np.maximum(LINE_KNOT_STEP * (k - low), line_unit))
    if ends_on_line:
        spacing = np.minimum(spacing, np.maximum(LINE_KNOT_STEP * (high - k), line_unit))

    # The trapezoidal rule in log(1 + k), in which the density of knots is nearly constant.
    log_k = np.log1p(k)
    density = (1 + k) / np.maximum(spacing, 1)
    integral = np.append(0, np.cumsum(np.diff(log_k) * (density[1:] + density[:-1]) / 2))
    n_knots = min(ceil(integral[-1] - 1e-9), high - low)
    levels = np.arange(1, n_knots) * (integral[-1] / n_knots)
    return np.append(np.expm1(np.interp(levels, integral, log_k)), high)


def _cholesky_cost(axes: list[np.ndarray]) -> int:
    """Estimate the operations that a banded Cholesky factor of the curvature takes."""
    sizes = sorted(len(axis) for axis in axes)
    # The priors couple knots two apart along the longest axis, and each has two parameters.
    bandwidth = 4 * prod(sizes[:-1])
    return prod(sizes) * bandwidth**2


def parameter_index(axes: Sequence[Sized]) -> np.ndarray:
    """Number the knots of the tensor product, with the same number for k and -k."""
    # The longest axis varies slowest, which gives the narrowest band matrices.
    sizes = np.array([len(axis) for axis in axes])
    order = np.argsort(-sizes, kind="stable")
    position = np.arange(sizes.prod()).reshape(sizes[order]).transpose(np.argsort(order))
    # Each axis is symmetric, so k and -k are equally far from the middle position, k = 0.
    return np.abs(position - position.size // 2)


def _place_nodes(axes: list[np.ndarray], grid: Grid) -> list[np.ndarray]:
    """Return the nodes of each axis, given its knots."""
    nodes = [_with_midpoints(knots) for knots in axes]
    nodes[-1] = nodes[-1][nodes[-1] >= 0]
    if grid.ndim == 1:
        return [_subdivide(nodes[0], min_width=max(grid.size / 2 / N_FINE_NODES, 1.0))]
    return nodes


def _with_midpoints(knots: np.ndarray) -> np.ndarray:
    """Add a point halfway between any neighbours that are more than two modes apart."""
    midpoints = (knots[1:] + knots[:-1])[np.diff(knots) > 2] / 2
    return np.sort(np.concatenate([knots, midpoints]))


def _subdivide(nodes: np.ndarray, min_width: float) -> np.ndarray:
    """Cut each interval into as many equal parts as are at least `min_width` wide."""
    n_parts = np.maximum(np.diff(nodes) // min_width, 1)
    new_positions = np.append(0, np.cumsum(n_parts))
    return np.interp(np.arange(new_positions[-1] + 1), new_positions, nodes)


def _knots_to_nodes(knots: np.ndarray, nodes: np.ndarray, n: int) -> sparse.csr_array:
    """Return the matrix that interpolates from knots to nodes along an axis of n cells."""
    matrix = interpolation(knots, nodes)
    # The modes n / 2 and -n / 2 are one and the same, and take the mean of both end knots.
    for row in np.flatnonzero(2 * np.abs(nodes) == n):
        entries = slice(2 * row, 2 * row + 2)
        matrix.indices[entries] = 0, len(knots) - 1
        matrix.data[entries] = 0.5
    return matrix
