"""What the pattern of observed cells implies about the frequencies that the data can resolve."""

from typing import NamedTuple

import numpy as np

from ..._data.gridded import Observations

MAX_MASK_RECORDS = 64  # the gaps of the first records are taken as typical of all
# This fraction of the steps between observations may be unusually short, or long, without
# changing what counts as the sampling step.
ATYPICAL_STEP_FRACTION = 0.1


class Sampling(NamedTuple):
    """How finely, and over what span, the grid is observed.

    Attributes
    ----------
    nyquist : tuple of float
        For each axis, the mode whose period is two sampling steps. It is below the grid's highest
        mode if, say, only every third cell is observed.
    n_aliases : float
        The product of the sampling steps, in cells: the number of modes that the data confound.
    line_unit : float
        The length of a series over its observed span. Empty ends widen its lines by this factor.
    n_values : float
        The number of observations.
    """

    nyquist: tuple[float, ...]
    n_aliases: float = 1.0
    line_unit: float = 1.0
    n_values: float = np.inf

    @classmethod
    def of(cls, data: Observations) -> "Sampling":
        """Measure the sampling of these data."""
        grid = data.grid
        observed = data.observed[:MAX_MASK_RECORDS]
        steps = np.array([_sampling_step(np.moveaxis(observed, axis, -1)) for axis in grid.axes])
        line_unit = 1.0
        if grid.ndim == 1:
            line_unit = data.values[data.window].shape[-1] / observed_span(data)
        nyquist = tuple(grid.shape / (2 * steps))
        return cls(nyquist, float(steps.prod()), line_unit, data.n_observed)


def observed_span(data: Observations) -> int:
    """Return the number of cells from the first observation of a series to its last."""
    observed = np.asarray(data.observed.any(axis=0))
    n_leading = observed.argmax()
    n_trailing = observed[::-1].argmax()
    return int(len(observed) - n_leading - n_trailing)


def _sampling_step(observed: np.ndarray) -> float:
    """Return the shortest common distance, in cells, between observations along the last axis."""
    n_adjacent = np.count_nonzero(observed[..., 1:] & observed[..., :-1])
    if n_adjacent >= ATYPICAL_STEP_FRACTION * np.count_nonzero(observed):
        return 1.0
    cells = np.flatnonzero(observed)
    in_same_row = np.diff(cells // observed.shape[-1]) == 0
    distances = np.diff(cells)[in_same_row]
    if len(distances) == 0:
        return 1.0
    return float(np.quantile(distances, ATYPICAL_STEP_FRACTION))
