"""The description of one series within a container."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data.record import Key
from ..time.clocks import Step
from ..time.timeline import Timeline
from ..time.timestamps import Timestamps


@dataclass(frozen=True)
class Series:
    """The rows of a container that form one series, and where each goes in its record.

    A *cell* is a row of the record. On a regular grid the record has a cell for every time
    step, so absent timestamps become gaps and duplicate timestamps fall into one cell.

    Attributes
    ----------
    key : tuple
        The values of the ``by`` columns. Empty if the container holds one series.
    rows : ndarray of int, or slice
        The container's rows in time order. ``slice(None)`` if all are used as they are.
    cells : ndarray of int, or None
        The cell of each of `rows`. None if the record consists of just those rows.
    timestamps : Timestamps or None
        Those of `timeline` if there is one, and otherwise one for each of `rows`. None if
        there are no timestamps, or too few to infer a step.
    step : Step or None
        The time step.
    timeline : Timeline or None
        The grid of the distinct timestamps, without any distant outliers at either end.
    start : int
        The cell at which `timeline` begins. It is 0 unless distant timestamps precede it.
    times : ndarray or None
        The time of each cell since the first, in the unit of `step_size`. It is set if the
        timestamps are uneven, or if the grid consists mostly of long gaps.
    has_grid : bool
        Whether `step` is the spacing of the model's grid, rather than a typical interval
        between uneven timestamps.
    """

    key: Key
    rows: Any
    cells: np.ndarray | None = None
    timestamps: Timestamps | None = None
    step: Step | None = None
    timeline: Timeline | None = None
    start: int = 0
    times: np.ndarray | None = None
    has_grid: bool = True

    def timestamped_cells(self) -> tuple[slice, Timestamps | None]:
        """Return the cells that are not at distant, isolated timestamps, and their timestamps.

        A cell without a row has the time of its grid point.
        """
        if self.timestamps is None:
            return slice(0, None), None
        timestamps, timeline = self.timestamps, self.timeline
        if timeline is not None and timeline.has_absent_rows:
            absent = np.delete(np.arange(timeline.length), timeline.positions)
            order = np.argsort(np.append(timeline.positions, absent))
            timestamps = timestamps.followed_by(timeline.timestamps_at(absent))[order]
        return slice(self.start, self.start + len(timestamps)), timestamps

    @property
    def length(self) -> int:
        """The number of cells in the record. It is undefined if `rows` is a slice."""
        return len(self.rows) if self.cells is None else int(self.cells[-1]) + 1
