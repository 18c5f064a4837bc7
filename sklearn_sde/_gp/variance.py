"""The posterior variance from few draws.

A draw is ``v = A^-1 f``, for a force f of covariance A. Its plain square would take 300 draws
to give a standard deviation to 4%. Two things bring that down to a handful:

- The variance of a block of cells given all others is exact. Draws only have to supply the
  rest, the variance of the block's conditional mean. This serves small holes.
- The diagonal of the preconditioner's inverse is a guide to the variance, and cells of like
  depth differ from it by about the same factor. For ``u = M^-1 f`` it is also the mean of
  ``u v``, which so tells the luck of each draw. This serves the depths of large holes.
"""

from typing import Protocol, runtime_checkable

import numpy as np

from . import blocks
from .blocks import BlockInverse
from .kernel import Kernel
from .morphology import eroded
from .observations import Observations
from .pooling import pooled_means
from .tiles import Tiles

# Draws that cost more than a better estimate does. Tiles do little for deep holes.
WORTH_GUIDING, WORTH_TILING, WORTH_TILING_DEEP = 6, 7, 20
MANY_DEEP = 2**13  # cells deep in holes, from which the guide comes before the tiles
# A small series, or field, has few holes to pool. It takes so many draws, up to so many cells.
FEWEST_GUIDED, CHEAP_CELLS = (8, 32), 2**18
DOUBT = 4  # extra draws, since a scatter that is low by chance would end them early
COMMON_WEIGHT = 2.0  # of a squared error that all the depths of a hole share
LAND_ERROR = 2.0  # over that of other cells, at places that are never observed


@runtime_checkable
class Guide(Protocol):
    """A preconditioner that knows the diagonal of its inverse."""

    def solve(self, b: np.ndarray) -> np.ndarray: ...

    def inverse_diagonal(self) -> np.ndarray: ...


class Variance:
    """The running estimate at ascending flat cell indices, less the `noise`.

    Where x is known, the field still has the variance `split`, and moves with the free cells.
    """

    def __init__(
        self, data: Observations, covariance: Kernel, cells: np.ndarray, noise: float, split: float
    ) -> None:
        self._data, self._covariance, self._noise, self._split = data, covariance, noise, split
        self._is_free = np.isin(cells, data.free, assume_unique=True, kind="table")
        wanted = np.searchsorted(data.free, cells[self._is_free])
        self._free = FreeVariance(data, covariance.own_precision, wanted, noise)
        self._fixed = cells[~self._is_free & bool(noise)]
        self._shifts, self._n_shifts = np.zeros(len(self._fixed)), 0
        self.watched, self.refine = self._free.watched, self._free.refine
        is_open = len(self._fixed) or (len(wanted) and not self._free.is_exact)
        self.is_sampled = bool(len(data.free) and is_open)

    @property
    def n_draws(self) -> int:
        return self._free.n_draws

    def add(self, force: np.ndarray, draws: np.ndarray) -> None:
        self._free.add(force, draws)
        for draw in draws if len(self._fixed) else ():
            x = np.zeros(self._data.shape)
            x.ravel()[self._data.free] = draw
            self._shifts += (self._noise * self._covariance.precision(x).take(self._fixed)) ** 2
            self._n_shifts += 1

    def draws_needed(self, error: float) -> float:
        """Return the draws after which the root has this RMS relative error."""
        share = self._shifts / np.maximum(self._n_shifts * self._split + self._shifts, 1e-300)
        scatter = float(share @ share) / max(len(share), 1)
        return max(self._free.draws_needed(error), scatter / (2 * error**2))

    @property
    def variance(self) -> np.ndarray:
        variance = np.zeros(len(self._is_free))
        variance[self._is_free] = self._free.variance
        if len(self._fixed):
            variance[~self._is_free] = self._split + self._shifts / max(self._n_shifts, 1)
        return variance


class FreeVariance:
    """The running estimate at the `wanted` entries of ``data.free``, less the `noise`.

    `precisions` is a covariance's `own_precision`.
    """

    def __init__(
        self, data: Observations, precisions: np.ndarray, wanted: np.ndarray, noise: float
    ) -> None:
        self._wanted, self._noise = wanted, noise
        self._is_land = _is_land(data).take(data.free[wanted])
        self.watched = wanted[~self._is_land]
        self._blocks: BlockInverse | Tiles
        self._worth_tiling = WORTH_TILING_DEEP
        if data.grid.ndim > 1 and len(data.free) > blocks.WHOLE and len(wanted):
            self._blocks = Tiles(data, precisions[0], wanted)
            is_deep = eroded(~data.observed, np.full(data.grid.ndim, 2))
            if is_deep.take(data.free[self.watched]).sum() < max(MANY_DEEP, len(wanted) / 4):
                self._blocks.add_layer()
                self._worth_tiling = WORTH_TILING
        else:
            self._blocks = BlockInverse(data, precisions, wanted)
        self.is_exact = self._blocks.is_exact
        # An error bar ties x to the field only by this share.
        self._tie = 1 / (1 + noise * data.weight[wanted])
        self._fewest = min(CHEAP_CELLS // data.values.size, FEWEST_GUIDED[data.grid.ndim > 1])
        self._guide: Guide | None = None
        self._first: tuple[np.ndarray, np.ndarray] | None = None
        self._rests = self._squares = self._lucks = np.zeros((0, len(wanted)), np.float32)

    @property
    def n_draws(self) -> int:
        return len(self._rests)

    def add(self, force: np.ndarray, draws: np.ndarray) -> None:
        self._first = self._first or (force, draws)
        v = draws[:, self._wanted]
        rests = (v - self._blocks.solve(force)[:, self._wanted]) ** 2
        self._rests = np.concatenate([self._rests, rests], dtype=np.float32)
        if self._guide:
            lucks = self._guide.solve(force)[:, self._wanted] * v / self._guided - 1
            self._lucks = np.concatenate([self._lucks, lucks], dtype=np.float32)
            self._squares = np.concatenate([self._squares, v**2], dtype=np.float32)

    def refine(self, preconditioner: object, error: float) -> None:
        """Turn to dearer estimates while this relative error of the root needs many draws."""
        is_dear = not self._guide and self.draws_needed(error) > WORTH_GUIDING
        if is_dear and isinstance(preconditioner, Guide):
            self._guide = preconditioner
            # Rounding could leave nothing of a diagonal that is a difference.
            least = 1e-3 * self._blocks.diagonal
            self._guided = np.maximum(preconditioner.inverse_diagonal(), least)[self._wanted]
            self._start_again()
        if isinstance(self._blocks, Tiles) and self.draws_needed(error) >= self._worth_tiling:
            self._blocks.add_layer()
            self._start_again()

    def _start_again(self) -> None:
        assert self._first is not None
        self._rests = self._squares = self._lucks = self._rests[:0]
        self.add(*self._first)

    @property
    def variance(self) -> np.ndarray:
        return self._estimate()[0]

    def draws_needed(self, error: float) -> float:
        """Return the draws that bring the error down, both overall and where variance is large."""
        variance, misfit = self._estimate()
        if not variance.any():
            return 0.0
        relative = misfit / np.maximum(variance, 1e-150) ** 2
        relative[self._is_land] /= LAND_ERROR**2
        deep = np.average(relative, weights=variance * np.where(self._is_land, 1e-9, 1))
        needed = float(self.n_draws * max(relative.mean(), deep) / (2 * error) ** 2)
        return max(needed, self._fewest if self._guide else 0)

    def _estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance, and its expected squared error."""
        n, tie, own = max(self.n_draws, 1), self._tie, self._blocks.diagonal[self._wanted]
        doubt = 1 + DOUBT / max(n, DOUBT)
        rest = self._rests.sum(axis=0, dtype=float) / n
        misfit = doubt * 2 * rest**2 / n
        # Under an error bar, the rest is on another scale than in the gaps.
        if self._guide and (plain := tie == 1).any():
            guided, lucks = self._guided[plain], self._lucks[:, plain]
            # The blocks take out more luck than a poor guide does, but less than a good one.
            usual, rival = (
                pooled_means(samples[:, plain] / guided, lucks, guided / own[plain])
                for samples in (self._rests, self._squares - own)
            )
            share, alone, common, _ = np.where(2 * rival.unpooled < usual.unpooled, rival, usual)
            rest[plain] = guided * share.clip(0)
            misfit[plain] = guided**2 * (alone + COMMON_WEIGHT * doubt * common)
        return (np.maximum(own - self._noise * tie, 0) + rest) / tie**2, misfit / tie**4


def _is_land(data: Observations) -> np.ndarray:
    """Mark the places of a cube that no frame shows."""
    if data.grid.ndim < 3:
        return np.broadcast_to(False, data.shape)
    return np.broadcast_to(~data.observed.any(axis=1, keepdims=True), data.shape)
