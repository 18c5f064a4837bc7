"""Hide values in gaps of a stated length.

As for ``max_gap``, the length of a gap is the distance between the observations on either side,
its *flanks*, minus one step. A flank is never hidden, so gaps do not grow by merging.

A *track* is what gets gaps independently of the rest: one column of one series, or a whole field.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._data.record import Record
from .._io.reading import ParsedInput
from .._io.time.clocks import Step, step_size
from .._io.time.durations import span_in_rows
from .._utils import validation as check
from ._columns import Holdout, ReportColumns, known_values


def check_gap_lengths(gap_lengths: Any) -> np.ndarray:
    """Return the lengths as an array of integers, or of objects if there is a time span."""
    is_list = np.iterable(gap_lengths) and not isinstance(gap_lengths, str)
    lengths = list(gap_lengths) if is_list else []
    expected = "None, or a list of counts of rows or time spans, such as [1, 24] or ['6h']"
    check.require(len(lengths) > 0, "gap_lengths", gap_lengths, expected)
    if all(check.is_integer(length) for length in lengths):
        return np.array(lengths)
    return np.fromiter(lengths, object)


def hide_gaps_of_length(
    parsed: ParsedInput,
    length: Any,
    columns: ReportColumns,
    fraction: float,
    rng: np.random.Generator,
) -> list[Holdout]:
    """Hide about `fraction` of each column's values, and return a holdout for each record.

    The fraction is that of all records together, since one gap may be much of a short record.
    """
    holdouts = []
    tracks_by_column: dict[int, list[_Track]] = {column: [] for column in columns.scored}
    for series, record in zip(parsed.series, parsed.records, strict=True):
        step = parsed.step if series.step is None else series.step
        starts, stops = _windows(record, length, step, columns.time_axis)
        holdout = Holdout(np.zeros(record.values.shape, bool), np.zeros(record.values.shape, bool))
        holdouts.append(holdout)
        masks = (~np.isnan(record.values), known_values(record), *holdout)
        for column, tracks in tracks_by_column.items():
            for observed, known, hidden, scored in _track_views(masks, column, columns):
                tracks.append(_Track(observed, known, Holdout(hidden, scored), starts, stops))

    for tracks in tracks_by_column.values():
        _hide_in_tracks(tracks, fraction, rng)
    if not any(holdout.scored.any() for holdout in holdouts):
        raise ValueError(
            f"gap_lengths holds {length}, but X has no place for such a gap, which must be at "
            "least one step long, and have an observed value within it and on either side. "
            "Choose a length between one step and that of the series."
        )
    return holdouts


def _windows(
    record: Record, length: Any, step: Step | None, time_axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the starts and stops of all runs of rows whose loss leaves a gap of this length."""
    n_steps = span_in_rows("gap_lengths", length, step)
    times = np.arange(record.values.shape[time_axis], dtype=float)
    # At uneven times, an integer length is a number of rows. In all other cases the length is
    # measured in time, in units of the step.
    is_uneven = not record.step
    counts_rows = is_uneven and check.is_integer(length)
    if step and record.times is not None and not counts_rows:
        times = record.row_times / step_size(step)

    # The later flank must lie within half a step of its ideal time.
    starts = np.arange(1, len(times))
    ideal_times = times[starts - 1] + n_steps + 1
    stops = np.searchsorted(times, ideal_times - 0.5)
    has_flank = np.append(times, np.inf)[stops] <= ideal_times + 0.5
    is_window = has_flank & (stops > starts) & (n_steps > 0)
    return starts[is_window], stops[is_window]


def _track_views(
    masks: Iterable[np.ndarray], column: int, columns: ReportColumns
) -> Iterator[tuple[np.ndarray, ...]]:
    """For each track of a column, yield views of the masks, which are shaped like a record."""
    views = [columns.view(mask)[..., column] for mask in masks]
    if columns.time_axis == 0:
        yield tuple(views)
        return
    for row in range(views[0].shape[1]):  # with layout="rows", each is an independent record
        yield tuple(view[:, row] for view in views)


class _Track:
    """One column or field, and the runs of rows in it that could be hidden.

    In a field, a run of rows is hidden at all locations at once.

    Parameters
    ----------
    observed, known : ndarray of bool, of shape (n_times, ...)
        The cells that are not missing, and those of them that may be hidden.
    holdout : Holdout
        Masks of the same shape, in which `hide` marks the gaps.
    starts, stops : ndarray of int
        The runs of rows that have the right length.

    Attributes
    ----------
    starts, stops : ndarray of int
        Those runs that hold a value to score.
    is_complete : ndarray of bool
        Whether each of them is clear of missing values, at all locations that are ever observed.
    """

    def __init__(
        self,
        observed: np.ndarray,
        known: np.ndarray,
        holdout: Holdout,
        starts: np.ndarray,
        stops: np.ndarray,
    ) -> None:
        def any_within(mask: np.ndarray) -> np.ndarray:
            counts = np.cumsum(mask, axis=0)
            return counts[stops - 1] > counts[starts - 1]

        # A value that must stay visible would split the gap in two.
        has_length = observed[starts - 1] & observed[stops] & ~any_within(observed & ~known)
        is_scored = has_length & any_within(known)
        is_clear = (is_scored & ~any_within(~observed)) | ~observed.any(axis=0)
        location_axes = tuple(range(1, observed.ndim))
        is_candidate = is_scored.any(axis=location_axes)

        self.known = known
        self.holdout = holdout
        self.starts = starts[is_candidate]
        self.stops = stops[is_candidate]
        self.is_complete = is_clear.all(axis=location_axes)[is_candidate]
        self._is_scored = is_scored[is_candidate]
        self._is_row_hidden = np.zeros(len(observed), bool)

    def hide(self, candidate: int) -> int:
        """Hide a candidate unless it touches an earlier one. Return how many values that hid."""
        start, stop = self.starts[candidate], self.stops[candidate]
        if self._is_row_hidden[start - 1 : stop + 1].any():
            return 0
        self._is_row_hidden[start:stop] = True
        values = self.known[start:stop]
        # At some locations the run adjoins a real gap, and so has another length. Those are not
        # scored, but are hidden too, since they would help to fill their neighbours.
        self.holdout.hidden[start:stop] = values
        self.holdout.scored[start:stop] = values & self._is_scored[candidate]
        return int(np.count_nonzero(values))


def _hide_in_tracks(tracks: list[_Track], fraction: float, rng: np.random.Generator) -> None:
    """Hide candidates in random order, the complete ones first, until enough values are hidden."""
    counts = [len(track.starts) for track in tracks]
    track_numbers = np.repeat(np.arange(len(tracks)), counts)
    candidates = np.concatenate([np.arange(count) for count in counts])
    is_complete = np.concatenate([track.is_complete for track in tracks])

    n_to_hide = fraction * sum(np.count_nonzero(track.known) for track in tracks)
    for i in np.lexsort([rng.random(len(candidates)), ~is_complete]):
        n_to_hide -= tracks[track_numbers[i]].hide(candidates[i])
        if n_to_hide <= 0:
            break
