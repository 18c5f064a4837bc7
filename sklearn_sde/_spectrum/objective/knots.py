"""The knots that carry the spectrum, and the way from them to every mode."""

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache, reduce
from itertools import pairwise
from math import ceil, prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._data.observations import Observations
from ..._utils.fft import Grid, along_axis, two_point_matrix

STEP = 0.1  # finest spacing of the knots, relative to the distance from k = 0
LINE_STEP = 0.6  # the same, relative to the distance from a line
FINE_NODES = 512  # at even distances, on which the peaks of a baseline are resolved
MAX_FACTOR_COST = 3e8  # knots times squared bandwidth; fields get coarser knots to fit
MAX_ORDER = 24  # of a baseline's polynomials
MASK_RECORDS = 64  # whose gaps stand for those of all records
STRAYS = 0.1  # so small a share of closer readings does not set the data's step
_RAMP = np.linspace(0, 1, FINE_NODES // 2)


class Sampling(NamedTuple):
    """The limits of what the observed cells can show."""

    nyquist: tuple[float, ...]  # each axis' mode whose cycle spans two of the data's own steps
    n_aliases: float = 1.0  # cells for each point of the data's own lattice
    line_unit: float = 1.0  # by which empty ends make a series' lines wider
    n_values: float = np.inf

    @classmethod
    def of(cls, data: Observations) -> "Sampling":
        grid, observed = data.grid, data.observed[:MASK_RECORDS]
        steps = np.array([_step(np.moveaxis(observed, axis, -1)) for axis in grid.axes])
        unit = data.values[data.window].shape[-1] / observed_span(data) if grid.ndim == 1 else 1.0
        return cls(tuple(grid.shape / (2 * steps)), float(steps.prod()), unit, data.n_observed)


class Frequencies:
    """Some modes `k` of a series' grid of `n` cells, at which a baseline is evaluated."""

    def __init__(self, k: np.ndarray, n: int) -> None:
        # Half a mode keeps a power law, or a pole at 1, finite at zero.
        self.f = np.maximum(k, 0.5) / n
        #: The powers of ``z = exp(-2 pi i f)`` from the first on, one in each row.
        self.waves = np.cumprod(np.tile(np.exp(-2j * np.pi * self.f), (MAX_ORDER, 1)), axis=0)


class Knots:
    """A tensor product of signed frequencies, dense near zero and near each line.

    The knots at k and -k share one parameter. Sums over modes are taken on *nodes*,
    the knots and some points between, so that their cost does not grow with the data.

    `lines` are mode numbers along axis 0. `step` overrides the knots' spacing.
    Without a `sampling`, the data are taken to show every mode.
    """

    def __init__(
        self,
        grid: Grid,
        lines: Iterable[int] = (),
        step: float | None = None,
        sampling: Sampling | None = None,
    ) -> None:
        self.sampling = sampling or Sampling(tuple(n / 2 for n in grid.shape))
        self.grid = grid
        self.lines = np.array(sorted(lines), int)
        self.step = step or STEP
        self.axes = self._place()
        while step is None and _factor_cost(self.axes) > MAX_FACTOR_COST and self.step < 20:
            self.step *= 1.2
            self.axes = self._place()

        # The longest axis varies slowest, which gives the narrowest band matrices.
        sizes = np.array([len(axis) for axis in self.axes])
        order = np.argsort(-sizes, kind="stable")
        index = np.arange(sizes.prod()).reshape(sizes[order]).transpose(np.argsort(order))
        self.index = np.abs(index - index.size // 2)
        self.size = index.size // 2 + 1
        entries = np.ones(index.size), self.index.ravel(), np.arange(index.size + 1)
        self.mirror = sparse.csr_array(entries, shape=(index.size, self.size))

        self.nodes = [_refine(axis) for axis in self.axes]
        self.nodes[-1] = self.nodes[-1][self.nodes[-1] >= 0]
        if grid.ndim == 1:
            self.nodes = [_subdivide(self.nodes[0], max(grid.size / 2 / FINE_NODES, 1.0))]
        per_axis = map(_from_knots, self.axes, self.nodes, self.grid.shape)
        self.to_nodes = kron(list(per_axis)) @ self.mirror
        self.from_nodes = self.to_nodes.T.tocsr()

    def _place(self) -> list[np.ndarray]:
        unit = self.sampling.line_unit
        return [
            _place_axis(n // 2, self.lines if axis == 0 else self.lines[:0], self.step, unit)
            for axis, n in enumerate(self.grid.shape)
        ]

    @property
    def positive(self) -> np.ndarray:
        """The frequency of each parameter of a series."""
        return self.axes[0][self.size - 1 :]

    @cached_property
    def _to_modes(self) -> list[sparse.csr_array]:
        return [
            interpolation(nodes, self.grid.modes(axis)) for axis, nodes in enumerate(self.nodes)
        ]

    @cached_property
    def _from_modes(self) -> list[sparse.csc_array]:
        return [matrix.T for matrix in self._to_modes]

    @cached_property
    def node_counts(self) -> np.ndarray:
        """The number of modes that each node stands for."""
        return self.gather(np.ones(self.grid.half_shape))

    @cached_property
    def frequencies(self) -> Frequencies:
        """Those of a series' nodes."""
        return Frequencies(self.nodes[0], self.grid.size)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Interpolate from the nodes to the modes."""
        result = values.reshape([len(nodes) for nodes in self.nodes])
        for axis, matrix in enumerate(self._to_modes):
            result = along_axis(matrix, result, axis)
        return np.ascontiguousarray(result)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Sum over all modes, sharing each between the nodes on either side."""
        result = values * self.grid.multiplicity
        for axis, matrix in enumerate(self._from_modes):
            result = along_axis(matrix, result, axis)
        return result.ravel()

    def adopt(self, other: "Knots", values: np.ndarray) -> np.ndarray:
        """Interpolate the parameters of a series' other knots to these."""
        return interpolation(other.positive, self.positive) @ values

    def distance(self, k: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """Return the distance of modes from the nearest line, in the unit of a line's width."""
        return np.abs(k[:, None] - lines).min(axis=1, initial=np.inf) / self.sampling.line_unit

    def offsets(self, axis: int) -> np.ndarray:
        """Return each knot's signed distance from the nearest line, or from zero."""
        k = self.axes[axis]
        if axis:
            return k
        centres = np.concatenate([-self.lines[::-1], [0], self.lines])
        nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, np.abs(k))
        return np.sign(k) * (np.abs(k) - centres[nearest])


def observed_span(data: Observations) -> int:
    """Return the number of cells from a series' first observed one to its last."""
    seen = np.asarray(data.observed.any(axis=0))
    return int(len(seen) - seen.argmax() - seen[::-1].argmax())


def kron(factors: Sequence[sparse.sparray]) -> sparse.csr_array:
    return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)


def interpolation(source: np.ndarray, target: np.ndarray) -> sparse.csr_array:
    """Return the matrix of linear interpolation from ascending points to others."""
    position = np.interp(target, source, np.arange(len(source)))
    left = position.astype(np.int32)
    right = np.minimum(left + 1, len(source) - 1)
    return two_point_matrix(left, right, position - left, len(source))


def _from_knots(knots: np.ndarray, nodes: np.ndarray, n: int) -> sparse.csr_array:
    matrix = interpolation(knots, nodes)
    # The modes n / 2 and -n / 2 are one and the same, and take the mean of both knots.
    for row in np.flatnonzero(2 * np.abs(nodes) == n):
        matrix.indices[2 * row : 2 * row + 2] = 0, len(knots) - 1
        matrix.data[2 * row : 2 * row + 2] = 0.5
    return matrix


def _place_axis(top: int, lines: np.ndarray, step: float, unit: float) -> np.ndarray:
    """Return knots from -top to top, with one on each line and the next a `unit` away."""
    edges, on_line = np.unique([0, *lines, top]).tolist(), set(lines.tolist())
    pieces = [_between(low, high, high in on_line, step, unit) for low, high in pairwise(edges)]
    positive = np.concatenate([[0.0], *pieces])
    return np.concatenate([-positive[:0:-1], positive])


@lru_cache(maxsize=1024)  # a new line leaves the knots between the others as they were
def _between(low: int, high: int, ends_on_line: bool, step: float, unit: float) -> np.ndarray:
    """Return the knots above `low`, which is zero or a line, up to and with `high`."""
    away = (high - low + 1) ** _RAMP - 1
    k = np.sort(np.concatenate([low + away, high - away]))
    spacing = step * k
    if low > 0:
        spacing = np.minimum(spacing, np.maximum(LINE_STEP * (k - low), unit))
    if ends_on_line:
        spacing = np.minimum(spacing, np.maximum(LINE_STEP * (high - k), unit))
    u, density = np.log1p(k), (1 + k) / np.maximum(spacing, 1)
    count = np.append(0, np.cumsum(np.diff(u) * (density[1:] + density[:-1]) / 2))
    n = min(ceil(count[-1] - 1e-9), high - low)
    return np.append(np.expm1(np.interp(np.arange(1, n) * (count[-1] / n), count, u)), high)


def _refine(knots: np.ndarray) -> np.ndarray:
    middles = (knots[1:] + knots[:-1])[np.diff(knots) > 2] / 2
    return np.sort(np.concatenate([knots, middles]))


def _subdivide(nodes: np.ndarray, least: float) -> np.ndarray:
    """Cut each interval into as many equal parts as are at least so wide."""
    parts = np.append(0, np.cumsum(np.maximum(np.diff(nodes) // least, 1)))
    return np.interp(np.arange(parts[-1] + 1), parts, nodes)


def _factor_cost(axes: list[np.ndarray]) -> int:
    sizes = sorted(len(axis) for axis in axes)
    return prod(sizes) * (4 * prod(sizes[:-1])) ** 2


def _step(observed: np.ndarray) -> float:
    """Return the usual least distance between observed cells along the last axis."""
    neighbours = np.count_nonzero(observed[..., 1:] & observed[..., :-1])
    if neighbours >= STRAYS * np.count_nonzero(observed):
        return 1.0
    cells = np.flatnonzero(observed)
    distances = np.diff(cells)[np.diff(cells // observed.shape[-1]) == 0]
    return float(np.quantile(distances, STRAYS)) if len(distances) else 1.0
