"""A regular time grid for the computations that count in steps, if the rows are uneven."""

from typing import NamedTuple, Self

import numpy as np

from .._data.record import Record
from .._data.times import Snap, row_times_and_observed
from .._gp.spectrum import SpectrumModel

MAX_PAUSE_STEPS = 2**12  # a longer time between two rows is cut to this, to keep the grid small


class RegularSteps(NamedTuple):
    """Maps arrays of shape (n_records, n_rows) to (n_records, n_steps), and back.

    Attributes
    ----------
    snap : Snap or None
        The nearest step of each row. None if the rows serve as the steps.
    """

    snap: Snap | None = None

    @classmethod
    def of(cls, record: Record, model: SpectrumModel) -> Self:
        """Place the rows of a series on a grid with the model's typical time between rows."""
        geometry = model.geometry
        if record.times is None or not geometry.has_time or len(geometry.window) > 1:
            return cls()  # the rows are regular already, or are not those of a series
        times, _ = row_times_and_observed(record, geometry.stacked)
        cell = record.step if record.step else geometry.spacing[0]
        intervals = np.diff(times, prepend=times[:, :1]) / cell
        if geometry.observations_per_cell:  # convert cells to typical steps between observations
            intervals = intervals * geometry.observations_per_cell
        return cls(Snap.of(np.cumsum(np.minimum(intervals, MAX_PAUSE_STEPS), axis=1)))

    @property
    def positions(self) -> np.ndarray:
        """The exact time of each row, in steps. Only for uneven rows."""
        assert self.snap is not None
        return self.snap.cells + self.snap.offsets

    def merge(self, rows: np.ndarray) -> np.ndarray:
        """Return the mean of the observed rows in each step, or NaN if there are none."""
        return rows if self.snap is None else self.snap.merge(rows, None)[0]

    def read(self, steps: np.ndarray) -> np.ndarray:
        """Return for each row the entry of its step."""
        return steps if self.snap is None else self.snap.read(steps)
