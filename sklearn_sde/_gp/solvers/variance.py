"""The posterior variance from few draws.

The plain square of a draw would take 300 of them to give a standard deviation to 4%. Two things
bring that down to a handful:

- A part of the variance is known exactly, such as that of a tile of cells given all others.
  Draws only have to supply the rest. This serves small holes.
- An approximate posterior is a guide. Its variance is known, so it is a control variate for the
  draws, and targets of like depth differ from it by about the same factor. This serves the
  depths of large holes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..._data.observations import Observations
from ..._utils.linalg import TINY, cholesky
from ..kernel import Kernel
from ..posterior import STD_ERROR
from ..preconditioners.neighbours import correlation_lengths, widened

WORTH_GUIDING, WORTH_TILING = 6, 8  # draws that cost more than a field's guide, or tiles
FIRST_DRAWS = 4
# A small series, or field, has few holes to pool. It takes so many draws, up to so many cells.
FEWEST_GUIDED, CHEAP_CELLS = (8, 32), 2**18
DOUBT = 4  # extra draws, since a scatter that is low by chance would end them early
COMMON_WEIGHT = 2.0  # of a squared error that all the depths of a hole share
LAND_SLACK = 2.0  # on the error at places that are never observed, which would take most draws
CLASS_WIDTH = 0.2  # in the logarithm of the depth
LEAST_VARIANCE = 0.1  # of the controls; a few that lie closer by chance would give a wild slope

TILE_CELLS = 256, 1024  # as a rule, beyond which tiles cost the draws that they save; and if few
ENTRIES = 2**21, 2**26  # of all inverses: those that cost next to nothing, and the most
SINGLE_RANGE = 1e4  # of the variance over that of a lone gap, within which float32 will do
RIM = 0.2  # the weight, in a cut, of a free cell that only borders on a wanted one


class Variance:
    """The running estimate of ``exact + E[rest]`` for some targets.

    Where the `guide` is positive, it is the mean of a control that follows the draws' squares.
    """

    def __init__(self, exact: np.ndarray, guide: np.ndarray) -> None:
        self._exact, self._guide, self._depth = exact, guide, guide
        self._samples: list[np.ndarray] = []
        self._fewest = FIRST_DRAWS
        self._slack: np.ndarray | float = 1.0  # on each target's error

    @property
    def n_draws(self) -> int:
        return sum(samples.shape[1] for samples in self._samples)

    @property
    def variance(self) -> np.ndarray:
        return self._estimate()[0]

    def draws_wanted(self, error: float) -> float:
        fewest = self._fewest * (STD_ERROR / error) ** 2
        return max(self.draws_needed(error), fewest if self._guide.any() else 0)

    def add(self, rests: np.ndarray, controls: np.ndarray) -> None:
        """Add a row for each draw."""
        self._samples.append(np.array([rests, controls], np.float32))

    def refine(self, error: float) -> None:
        """Turn to dearer estimates while this relative error of the root needs many draws."""

    def draws_needed(self, error: float) -> float:
        """Return the draws that bring the error down, both overall and where variance is large."""
        variance, misfit = self._estimate()
        if not variance.any():
            return 0.0
        relative = misfit / ((self._slack * variance) ** 2 + TINY)
        deep = np.average(relative, weights=variance)
        return float(self.n_draws * max(relative.mean(), deep) / (2 * error) ** 2)

    def _estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance, and its expected squared error."""
        self._samples = [np.concatenate(self._samples, axis=1)]
        (rests, controls), n = self._samples[0], self.n_draws
        rest, doubt = rests.mean(axis=0, dtype=float), 1 + DOUBT / max(n, DOUBT)
        misfit = doubt * 2 * rest**2 / n
        if (guided := self._guide > 1e-30).any():
            guide = self._guide[guided]
            share, alone, common = pooled_means(
                rests[:, guided] / guide, controls[:, guided] / guide - 1, self._depth[guided]
            )
            rest[guided] = guide * share.clip(0)
            misfit[guided] = guide**2 * (alone + COMMON_WEIGHT * doubt * common)
        return self._exact + rest, misfit


class GapVariance(Variance):
    """That of the marked cells under a mask, less the `noise`.

    A draw is ``v = A^-1 f``, for a force f of covariance A. With the preconditioner M, the control
    ``v M^-1 f`` has the mean ``M^-1``. Where x is known, the field still has the variance `split`,
    and moves with the free cells.
    """

    def __init__(
        self, data: Observations, kernel: Kernel, marks: np.ndarray, noise: float, split: float
    ) -> None:
        cells = np.flatnonzero(data.embed(marks))
        super().__init__(np.full(len(cells), split), np.zeros(len(cells)))
        self._data, self._kernel, self._noise = data, kernel, noise
        self._fewest = min(CHEAP_CELLS // data.values.size, FEWEST_GUIDED[data.grid.ndim > 1])
        self._is_free = np.isin(cells, data.free, assume_unique=True, kind="table")
        self._fixed = cells[~self._is_free]
        self._wanted = np.searchsorted(data.free, cells[self._is_free])
        if data.grid.ndim > 2:
            is_land = np.broadcast_to(~data.observed.any(axis=1, keepdims=True), data.shape)
            self._slack = np.where(is_land.take(cells), LAND_SLACK, 1.0)
        self._tiles = Tiles(data, kernel.own_precision)
        # An error bar ties x to the field only by this share.
        self._tie = 1 / (1 + noise * data.weight[self._wanted])
        self._first: tuple[np.ndarray, np.ndarray, Any] | None = None

    def add_draws(self, force: np.ndarray, draws: np.ndarray, preconditioner: Any) -> None:
        self._first = self._first or (force, draws, preconditioner)
        free, wanted, tie = self._is_free, self._wanted, self._tie
        own, v = self._tiles.diagonal[wanted], draws[:, wanted]
        self._exact[free] = np.maximum(own - self._noise * tie, 0) / tie**2
        rests, controls = np.zeros((2, len(draws), len(free)), np.float32)
        squares = ((v - self._tiles.solve(force)[:, wanted]) / tie) ** 2
        if self._guide.any():
            controls[:, free] = self._first[2].solve(force)[:, wanted] * v
            self._depth[free] = self._guide[free] / own
            if not self._tiles.roots:  # this has the same mean, and a good guide follows it closely
                squares = np.where(tie == 1, v**2 - own, squares)
        rests[:, free] = squares
        for row, draw in zip(rests, draws, strict=True) if self._noise else ():
            x = np.zeros(self._data.shape)
            x.ravel()[self._data.free] = draw
            row[~free] = (self._noise * self._kernel.precision(x).take(self._fixed)) ** 2
        self.add(rests, controls)

    def refine(self, error: float) -> None:
        assert self._first is not None
        guide = getattr(self._first[2], "inverse_diagonal", None)
        is_worth = self._data.grid.ndim == 1 or self.draws_needed(error) > WORTH_GUIDING
        if guide and is_worth and not self._guide.any():
            # Rounding could leave nothing of a diagonal that is a difference.
            diagonal = np.maximum(guide(), 1e-3 * self._tiles.diagonal)[self._wanted]
            # Under an error bar, the rest is on another scale than in the gaps.
            self._guide[self._is_free] = diagonal * (self._tie == 1)
            self._depth, self._samples = self._guide.copy(), []
            self.add_draws(*self._first)
        if len(self._wanted) and not self._tiles.roots and self.draws_wanted(error) > WORTH_TILING:
            self._tiles.grow(self._wanted)
            self._samples = []
            self.add_draws(*self._first)


def pooled_means(
    samples: np.ndarray, controls: np.ndarray, depth: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Estimate the mean of each column of `samples`, which has a row for each draw.

    `controls` have the same shape, a mean of 0 and a variance of about 1; what they explain is
    taken out. Columns of like `depth` form a class, and are shrunk to its mean by empirical Bayes.
    Also return the squared errors of each offset from the class, and of the class' own mean.
    """
    labels = np.floor(np.log(depth / depth.min()) / CLASS_WIDTH).astype(np.intp)
    n, sizes = len(samples), np.maximum(np.bincount(labels), 1)

    def by_class(rows: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(labels, row) / sizes for row in rows])

    # Each draw takes the slope of the others, since its own would bias the result.
    moments = map(by_class, (controls, samples, controls**2, controls * samples))
    x, y, xx, xy = ((each.sum(axis=0) - each) / (n - 1) for each in moments)
    slopes = (xy - x * y) / np.maximum(xx - x**2, LEAST_VARIANCE)
    samples = samples - slopes.astype(samples.dtype)[:, labels] * controls

    means = by_class(samples)
    offsets = samples - means.astype(samples.dtype)[:, labels]
    own = offsets.mean(axis=0, dtype=float)
    scatter, noise = by_class(np.array([own**2, offsets.var(axis=0, ddof=1) / n]))[:, labels]
    trust = np.maximum(1 - noise / (scatter + TINY), 0)
    mean, common = means.mean(axis=0)[labels] + trust * own, means.var(axis=0, ddof=1)[labels] / n
    # In an uneven class, the large members have most of its error.
    part = mean**2 / (by_class(mean[None] ** 2)[0, labels] + TINY)
    return mean, part * trust * noise, part * common


class Tiles:
    """The covariance of each tile of free cells, given all other cells.

    At first each cell is a tile. `precisions` is a kernel's `own_precision`.
    """

    def __init__(self, data: Observations, precisions: np.ndarray) -> None:
        self._data, self._precisions = data, precisions
        self.roots: list[tuple[np.ndarray, np.ndarray]] = []  # of each larger tile, with its cells
        lone, size = data.grid.total(precisions) / data.grid.size, data.grid.size
        self.diagonal = 1 / (lone[data.free // size % len(lone)] + data.weight)

    def grow(self, wanted: np.ndarray) -> None:
        """Cover these entries of ``data.free`` with large tiles, cut where the holes are thin."""
        data, grid = self._data, self._data.grid
        covariance, kernels = grid.kernel(1 / self._precisions[0]), grid.kernel(self._precisions)
        # Under a small error bar, the field's variance is in the last digits of that of x.
        if covariance.flat[0] * kernels.max() < SINGLE_RANGE and not data.weight.any():
            kernels = kernels.astype(np.float32)
        is_wanted = np.zeros(data.shape, bool)
        is_wanted.ravel()[data.free[wanted]] = True
        members = np.flatnonzero(widened(is_wanted, np.ones(grid.ndim)).take(data.free))
        record, *axes = np.unravel_index(data.free[members], data.shape)
        # The padding's last cells border on the first ones.
        position = (np.array(axes) + 1) % np.array(grid.shape)[:, None]
        price = np.where(is_wanted.take(data.free[members]), 1, RIM)
        least, most = (entries // len(members) for entries in ENTRIES)
        size = max(min(most, TILE_CELLS[0]), min(least, TILE_CELLS[1]), 8)
        records = np.split(np.arange(len(members)), np.flatnonzero(np.diff(record)) + 1)
        tiles = list(_cut(records, position, price, correlation_lengths(covariance), size))

        # Unroll the kernel as far as a tile reaches, so that a lag is a difference of codes.
        reach = np.max([np.ptp(position[:, tile], axis=1) for tile in tiles], axis=0)
        kernels = kernels[np.ix_(range(len(kernels)), *(range(-r, r + 1) for r in reach))].copy()
        codes = np.array(kernels.strides[1:]) // kernels.itemsize @ position
        trtri = lapack.get_lapack_funcs("trtri", [kernels])
        for tile in tiles:
            cells, code, kernel = (
                members[tile],
                codes[tile],
                kernels[record[tile[0]] % len(kernels)],
            )
            block = kernel.take(code[:, None] + (kernel.size // 2 - code))
            np.einsum("ii->i", block)[:] += data.weight[cells]
            root = trtri(cholesky(block.T), lower=True, overwrite_c=True)[0]
            self.diagonal[cells] = np.einsum("ij,ij->j", root, root)
            self.roots.append((cells, root.astype(np.float32, copy=False)))

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Apply each tile's inverse to the rows of b."""
        result, single = self.diagonal * b, b.astype(np.float32)
        for cells, root in self.roots:
            result[:, cells] = single.take(cells, axis=1) @ root.T @ root
        return result


def _cut(
    pending: list[np.ndarray],
    position: np.ndarray,
    price: np.ndarray,
    lengths: np.ndarray,
    size: int,
) -> Iterator[np.ndarray]:
    """Halve sets of cells, by the planes that sever the fewest ties, until they are small."""
    while pending:
        if len(cells := pending.pop()) <= size:
            yield cells
            continue
        least = np.inf
        for line, length in zip(position[:, cells], lengths, strict=True):
            line = line - line.min()
            share = np.cumsum(np.bincount(line))[:-1] / len(cells)
            planes = np.bincount(line, price[cells])
            cost = length * (np.sqrt(planes[1:] * planes[:-1]) + RIM) / (share * (1 - share))
            if cost.min(initial=np.inf) < least:
                least, is_first = cost.min(), line <= cost.argmin()
        pending += [cells[is_first], cells[~is_first]]
