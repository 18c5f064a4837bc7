"""Applying the outlier rules along every axis of a series, a stack of series or a field."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._data.record import Record
from .jumps import observed_sequence
from .spikes import MIN_VALUES_FOR_OUTLIERS, SpikeFinder
from .stuck import StuckRule, is_stuck, learn_stuck_rule

TIME_AXIS = 1  # of a stack of records, whose shape is (n_records, n_rows, *row_shape)


@dataclass(frozen=True)
class OutlierDetector:
    """Flags the cells that are outliers along every axis that can be searched.

    Attributes
    ----------
    finders : tuple of SpikeFinder or None
        One for time, and one for each axis of `row_shape`. None where there is too little data.
    stacked : bool
        Whether axis 0 of the data counts independent records.
    row_shape : tuple of int
        The shape of a record after its time axis, without the axes of length 1.
    stuck : StuckRule or None
        When equal values mean a stuck sensor. None for fields, and for series that seldom move.
    is_proposal : bool
        Whether a fitted model should confirm the flags. If not, they are final, which is the
        default for pickles that lack this field.
    """

    finders: tuple[SpikeFinder | None, ...]
    stacked: bool
    row_shape: tuple[int, ...]
    stuck: StuckRule | None = None
    is_proposal: bool = False

    @classmethod
    def learn(cls, record: Record, stacked: bool) -> Self:
        """Learn the thresholds along each axis of a record, which may contain outliers."""
        n_rows, *other_sizes = record.values.shape[1:] if stacked else record.values.shape
        row_shape = tuple(size for size in other_sizes if size > 1)
        unfitted = cls((), stacked, row_shape)

        sizes = (n_rows, *row_shape)
        min_size = min(MIN_VALUES_FOR_OUTLIERS, max(sizes))  # the longest axis is always tried
        finders = tuple(
            SpikeFinder.learn(*unfitted._lines(record, axis)) if size >= min_size else None
            for axis, size in enumerate(sizes, TIME_AXIS)
        )
        stuck = None
        if not row_shape:
            stuck = learn_stuck_rule(*observed_sequence(*unfitted._lines(record, TIME_AXIS)))
        return replace(unfitted, finders=finders, stuck=stuck, is_proposal=True)

    def find(self, record: Record, causal: bool = False) -> np.ndarray:
        """Return a mask of the outliers, with the shape of the record's values.

        If `causal`, each flag depends only on that value and the earlier ones.
        """
        if all(finder is None for finder in self.finders):
            return np.zeros_like(record.values, bool)
        flags = self._as_stack(~np.isnan(record.values))
        for axis, finder in enumerate(self.finders, TIME_AXIS):
            if finder is not None and flags.any():
                view = flags.swapaxes(axis, -1)
                view &= self._find_along(record, axis, finder, causal).reshape(view.shape)
        return flags.reshape(record.values.shape)

    def _find_along(
        self, record: Record, axis: int, finder: SpikeFinder, causal: bool
    ) -> np.ndarray:
        """Return the outliers along one axis, as a mask of shape (n_lines, n_cells)."""
        lines, times = self._lines(record, axis)
        steps, values = observed_sequence(lines, times)
        is_outlier = finder.find_causally(steps, values) if causal else finder.find(steps, values)
        if self.stuck is not None:
            is_outlier |= is_stuck(steps, values, self.stuck, causal)
        flags = np.zeros(lines.shape, bool)
        flags[~np.isnan(lines)] = is_outlier
        return flags

    def _as_stack(self, array: np.ndarray) -> np.ndarray:
        """Reshape an array of a record to (n_records, n_rows, *row_shape)."""
        n_records = len(array) if self.stacked else 1
        return array.reshape(n_records, -1, *self.row_shape)

    def _lines(self, record: Record, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the lines along an axis of the stack and their times, both (n_lines, n_cells).

        On a regular axis the times are the integer indices of the cells.
        """

        def as_lines(array: np.ndarray) -> np.ndarray:
            moved = self._as_stack(array).swapaxes(axis, -1)
            return moved.reshape(-1, moved.shape[-1])

        lines = as_lines(record.values)
        if axis != TIME_AXIS or record.times is None:
            return lines, np.broadcast_to(np.arange(lines.shape[1]), lines.shape)
        times = as_lines(record.times)
        return lines, times / (record.step if record.step else 1)
