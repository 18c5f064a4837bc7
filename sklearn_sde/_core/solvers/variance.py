"""The posterior variance of free cells from few draws.

A draw is ``v = A^-1 f``, for a force f of covariance A. Its plain square would take 300 draws
to give a standard deviation to 4%. Two estimates do better, and each cell takes the surer:

- The variance of a block of cells given all others is exact. Draws only have to supply the
  rest, the variance of the block's conditional mean. This serves small holes.
- For ``u = M^-1 f``, the mean of ``u v`` is the diagonal of ``M^-1``. That over the slope of u
  on v is the variance, and the slope is sure where the preconditioner is good. This serves
  the depths of large holes.
"""

from typing import Protocol, runtime_checkable

import numpy as np

from ..data import Data
from . import blocks
from .blocks import BlockInverse
from .tiles import Tiles

# Draws from which the scatter in deep holes is judged: as a rule, and on a small field.
FEWEST_DEEP = 8, 32
WORTH_REFINING = 16  # draws still to come, which cost more than a better estimate does
DOUBT = 4  # extra draws, since a scatter that is low by chance would end them early
LAND_ERROR = 2.0  # over that of other cells, at places that are never observed


@runtime_checkable
class Guide(Protocol):
    """A preconditioner that knows the diagonal of its inverse."""

    def solve(self, b: np.ndarray) -> np.ndarray: ...

    def inverse_diagonal(self) -> np.ndarray: ...


class FreeVariance:
    """The running estimate at the `wanted` entries of ``data.free``, less the `noise`.

    `precisions` is a covariance's `own_precision`. The root is to have the relative `error`.
    """

    def __init__(
        self, data: Data, precisions: np.ndarray, wanted: np.ndarray, noise: float, error: float
    ) -> None:
        self._wanted, self._noise, self._error = wanted, noise, error
        self._blocks: BlockInverse | Tiles
        if data.grid.ndim > 1 and len(data.free) > blocks.WHOLE and len(wanted):
            self._blocks = Tiles(data, precisions[0], wanted)
        else:
            self._blocks = BlockInverse(data, precisions, wanted)
        self.is_exact = self._blocks.is_exact
        # An error bar ties x to the field only by this share.
        self._tie = 1 / (1 + noise * data.weight[wanted])
        self._is_land = _is_land(data).take(data.free[wanted])
        self.watched = wanted[~self._is_land]
        self._fewest = int(np.clip(2**19 // data.values.size * (data.grid.ndim > 1), *FEWEST_DEEP))
        self._guide: Guide | None = None
        self._forget()

    def _forget(self) -> None:
        self._count = 0
        self._rest, self._uu, self._uv, self._vv = np.zeros((4, len(self._wanted)))

    def start(self, force: np.ndarray, draws: np.ndarray, preconditioner: object) -> None:
        """Take the first draws, and turn to dearer estimates while many more would be needed."""
        self.add(force, draws)
        unguided = self.draws_needed()
        if unguided > FEWEST_DEEP[0] and isinstance(preconditioner, Guide):
            self._guide = preconditioner
            self._guided = preconditioner.inverse_diagonal()[self._wanted]
            self._forget()
            self.add(force, draws)
        # Where the guide serves the holes, more tiles would only serve their rims.
        is_guided = self._guide is not None and self.draws_needed() < 0.5 * unguided
        is_dear = self.draws_needed() >= WORTH_REFINING
        if is_dear and not is_guided and isinstance(self._blocks, Tiles):
            self._blocks.add_layer()
            self._forget()
            self.add(force, draws)

    def add(self, force: np.ndarray, draws: np.ndarray) -> None:
        v = draws[:, self._wanted]
        self._count += len(v)
        self._rest += np.sum((v - self._blocks.solve(force)[:, self._wanted]) ** 2, axis=0)
        if self._guide:
            u = self._guide.solve(force)[:, self._wanted]
            self._uu += np.sum(u * u, axis=0)
            self._uv += np.sum(u * v, axis=0)
            self._vv += np.sum(v * v, axis=0)

    @property
    def variance(self) -> np.ndarray:
        return self._estimate()[0]

    def draws_needed(self) -> float:
        """Return the draws that bring the error down, both overall and where variance is large."""
        variance, scatter = self._estimate()
        if not variance.any():
            return 0.0
        relative = scatter / np.maximum(variance, 1e-150) ** 2
        relative[self._is_land] /= LAND_ERROR**2
        deep = np.average(relative, weights=variance * np.where(self._is_land, 1e-9, 1))
        needed = max(relative.mean(), deep) / (2 * self._error) ** 2
        needed *= 1 + DOUBT / max(self._count, DOUBT)
        return float(max(needed, self._fewest if self._guide else 0))

    def _estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance, and the variance that one draw's estimate of it would have."""
        n, tie, own = self._count, self._tie, self._blocks.diagonal[self._wanted]
        rest = self._rest / max(n, 1) / tie**2
        variance, scatter = np.maximum(own - self._noise * tie, 0) / tie**2 + rest, 2 * rest**2
        if self._guide and n > 1:
            uv = np.maximum(self._uv, 1e-3 * np.sqrt(self._uu * self._vv) + 1e-150)
            total = self._guided * self._vv / uv
            misfit = (self._uu / uv * self._vv / uv - 1) * n / (n - 1)
            # Chance makes `rest` small along with its estimate, so it must not take part.
            left = np.minimum(total, self._guided) - own
            is_surer = (tie == 1) & (left > 0) & (misfit < np.minimum(2 * (left / total) ** 2, 1))
            total = total[is_surer]
            # Nor should it end the draws early.
            scatter = np.maximum(scatter, 2 * (tie == 1) * rest * (self._guided - own))
            variance[is_surer] = np.maximum(total - self._noise, 0)
            scatter[is_surer] = misfit[is_surer] * total**2
        return variance, scatter


def _is_land(data: Data) -> np.ndarray:
    """Mark the places of a cube that no frame shows."""
    if data.grid.ndim < 3:
        return np.broadcast_to(False, data.shape)
    return np.broadcast_to(~data.observed.any(axis=1, keepdims=True), data.shape)
