"""How finely, and over how long, the data sample their grid."""

from typing import NamedTuple

import numpy as np

from .._gp.observations import Observations
from .._numerics.fft import Grid

MASK_RECORDS = 64  # whose gaps stand for those of all records
STRAYS = 0.1  # so small a share of closer readings does not set the step


class Sampling(NamedTuple):
    """The limits of what the observed cells can show."""

    nyquist: tuple[float, ...]  # each axis' mode whose cycle spans two of the data's own steps
    line_unit: float = 1.0  # by which empty ends make a series' lines wider
    n_values: float = np.inf

    @classmethod
    def of(cls, data: Observations) -> "Sampling":
        grid, observed = data.grid, data.observed[:MASK_RECORDS]
        steps = [_step(np.moveaxis(observed, axis, -1)) for axis in grid.axes]
        nyquist = tuple(n / (2 * step) for n, step in zip(grid.shape, steps, strict=True))
        if grid.ndim > 1:
            return cls(nyquist, 1.0, data.n_observed)
        length = data.values[data.window].shape[-1]
        return cls(nyquist, length / observed_span(data), data.n_observed)

    def n_aliases(self, grid: Grid) -> float:
        """Return the number of cells for each point of the data's own lattice."""
        return float(np.prod(np.divide(grid.shape, self.nyquist) / 2))


def observed_span(data: Observations) -> int:
    """Return the number of cells from a series' first observed one to its last."""
    seen = np.asarray(data.observed.any(axis=0))
    return int(len(seen) - seen.argmax() - seen[::-1].argmax())


def intervals(observed: np.ndarray) -> np.ndarray:
    """Return the distances between successive observed cells along the last axis."""
    cells = np.flatnonzero(observed)
    line = cells // observed.shape[-1]
    return np.diff(cells)[line[1:] == line[:-1]]


def _step(observed: np.ndarray) -> float:
    neighbours = np.count_nonzero(observed[..., 1:] & observed[..., :-1])
    if neighbours >= STRAYS * np.count_nonzero(observed):
        return 1.0
    distances = intervals(observed)
    return float(np.quantile(distances, STRAYS)) if len(distances) else 1.0
