"""From the rows of a container to its series, each on a grid or at its own times."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .._gp.record import Key
from .._gp.times import longest_gap, typical_step
from .._runtime import warn
from .._validation import MAX_CELLS
from . import clocks
from .adapter import Adapter, Keys
from .stamps import Stamps, Step
from .suspects import warn_of_swapped_days
from .timeline import JITTER, Timeline, find_timeline, place

MANY_REPEATS, DAY = 8, 86400  # rows that share a date more likely lack their hour
FEW_REPEATS = 0.1  # share of the rows, up to which a grid holds the mean of repeated ones
EXACT = 0.01  # of a step; the jitter that is left to times which the caller spelled out
STRAY_SHARE = 0.01  # of the stamps at most, and
STRAY_DISTANCE = 20  # this many times the span of the others away from them
STRAY_MARGIN = 4096  # cells between a stray and the others, at most
MAX_FINER = 100  # cells in a typical step, beyond which a spacing is meant in other units
TELLS_ITS_STEP = 20  # stamps with which a series may have another step than its panel


Groups = list[tuple[Key, np.ndarray]]  # the rows of each series, in the order of time


class BadTimes(ValueError):
    """Stamps that cannot place their rows."""


class Track(NamedTuple):
    """The stamps of rows that are not laid out on a grid."""

    stamps: Stamps
    step: Step
    has_grid: bool  # whether that is the step of the model's grid, or only a typical one


@dataclass(frozen=True)
class Series:
    """Some rows of a container, and the row of its record that each becomes."""

    key: Key
    rows: Any  # in the order of time; a slice for all of them
    length: int
    cells: np.ndarray | None = None  # None where the rows are the cells
    timeline: Timeline | None = None  # of all stamps but the strays
    start: int = 0  # the cell at which the timeline begins
    track: Track | None = None  # in place of a timeline
    times: np.ndarray | None = None  # of the record's rows, if a grid would not do or be too long

    @property
    def step(self) -> Step | None:
        line = self.timeline or self.track
        return line.step if line else None

    @property
    def stamps(self) -> Stamps | None:
        line = self.timeline or self.track
        return line.stamps if line else None

    @property
    def repeats(self) -> np.ndarray:
        """Mark each row that shares its cell with the one before."""
        return np.diff(self.cells, prepend=-1) == 0 if self.cells is not None else np.zeros(0, bool)


def split(source: Adapter, shape: tuple[int, ...], lazy: bool) -> list[Series]:
    """Return the series of a container whose values have this shape, with time on axis 0."""
    if source.time is not None:
        try:
            return _by_time(source, 0 if lazy else prod(shape[1:]))
        except BadTimes as problem:
            _report(problem, source)
    if source.keys is None:
        return [Series((), slice(None), shape[0])]
    return [Series(key, rows, len(rows)) for key, rows in _groups(source.keys, np.arange(shape[0]))]


def _by_time(source: Adapter, width: int) -> list[Series]:
    assert source.time is not None
    stamps, options = source.time.stamps, source.options
    rows = np.flatnonzero(stamps.known)
    if not len(rows):
        raise BadTimes("are all missing")
    if len(rows) < len(stamps):
        warn(
            f"{len(stamps) - len(rows)} row(s) of {source.called} have no time, the first at row "
            f"{stamps.known.argmin()}. They inform nothing, and stay as they are. Drop them, "
            "or give them a time."
        )
    step = options.trained and options.trained.step
    if step and not clocks.can_read(stamps, step[0]):
        trained = clocks.describe(step)
        raise BadTimes(f"are {stamps.kind}, but the training data had a step of {trained}")
    warn_of_swapped_days(stamps[rows], source.called)
    rows = rows[np.argsort(stamps.instants[rows], kind="stable")]
    groups = list(_groups(source.keys, rows))
    firsts = [np.append(True, np.diff(stamps.instants[rows]).astype(bool)) for _, rows in groups]
    cores = [
        _without_strays(stamps[rows[first]], source.called)
        for (_, rows), first in zip(groups, firsts, strict=True)
    ]
    repeated = np.concatenate(
        [rows[~first] for (_, rows), first in zip(groups, firsts, strict=True)]
    )

    series = None
    if len(repeated) <= max(1, FEW_REPEATS * len(stamps)) and not _wants_times(source):
        series = _on_grids(source, groups, firsts, cores, finer=bool(options.insert) or not width)
    if series is None and not width:
        raise BadTimes("fit no grid, which Dask data need; after .compute() any times will do")
    if series is None and options.wraps and not source.time.is_given:
        raise BadTimes("fit no grid, as they must unless periodic=False along time")
    if series is None:
        series = _on_tracks(source, groups)
        if _is_guess(source) and not step:
            _check_guess(series, options.cell)
        _warn_of_repeats(source, repeated)
        if options.insert:
            warn(
                f"The times of {source.called} fit no grid, so insert=True adds no rows. Add rows "
                "of NaN at the times that you want, as with reindex."
            )
        return series
    _warn_of_repeats(source, repeated)
    series = [_without_idle_time(one, source) if width else one for one in series]
    if (cells := sum(one.length for one in series) * width) > MAX_CELLS:
        first, last = (stamps.describe(row) for row in rows[[0, -1]])
        remedy = "; insert=False would do without them" * source.inserts
        raise BadTimes(
            f"run from {first} to {last}, over {cells:,} cells; the limit is {MAX_CELLS:,}{remedy}"
        )
    return series


def _is_guess(source: Adapter) -> bool:
    """Tell whether the times were only found, so that the caller has not vouched for them."""
    assert source.time is not None
    return not (source.time.is_given or source.time.is_index or source.options.names_time)


def _check_guess(series: list[Series], cell: float | None) -> None:
    """Raise if uneven stamps are hardly the times that the caller has in mind."""
    times = max(series, key=lambda one: one.length).times
    assert times is not None
    if len(times) > 1 and not times.any():
        raise BadTimes("are all the same")
    instants, counts = np.unique(times, return_counts=True)
    if np.median(counts) >= MANY_REPEATS and not np.any(instants % DAY):
        raise BadTimes(
            f"give about {np.median(counts):.0f} rows each day, and no hour. For several series "
            "name what tells them apart with by=, and for repeats name the column with time="
        )
    if cell and typical_step(times) > MAX_FINER * cell:
        raise BadTimes(
            f"are uneven, and their typical step of {typical_step(times):.6g} is far longer than "
            f"spacing={cell:.6g}; dates count in seconds"
        )


def _wants_times(source: Adapter) -> bool:
    """Tell whether the fitted model has no step in which to count the rows."""
    assert source.time is not None
    trained, time = source.options.trained, source.time
    if trained is None:
        return False
    # Numbers that are given to a model which saw no times are in the units of its spacing.
    return trained.uneven or (not trained.step and time.is_given and time.stamps.kind == "numbers")


def _on_grids(
    source: Adapter,
    groups: Groups,
    firsts: list[np.ndarray],
    cores: list[tuple[int, int]],
    finer: bool,
) -> list[Series] | None:
    """Place each series on a grid, if all lie on one."""
    # The longest series sets the step, which the short ones could not tell.
    found, common = {}, source.options.trained.step if source.options.trained else None
    for i in sorted(range(len(groups)), key=lambda i: -len(groups[i][1])):
        if (one := _placed(source, *groups[i], firsts[i], cores[i], common, finer)) is None:
            return None
        found[i], common = one, common or one.step
    return [found[i] for i in range(len(groups))]


def _on_tracks(source: Adapter, groups: Groups) -> list[Series]:
    """Leave each row at its own time."""
    assert source.time is not None
    stamps, trained = source.time.stamps, source.options.trained
    step = trained.step if trained else None
    if step is None:
        clock, longest = clocks.plain(stamps), max((rows for _, rows in groups), key=len)
        step = clock, typical_step(clocks.elapsed(stamps[longest], clock))
    has_grid, series = trained is not None and not _wants_times(source), []
    for key, rows in groups:
        track = Track(
            stamps[rows], trained.other_steps.get(key, step) if trained else step, has_grid
        )
        times = clocks.elapsed(track.stamps, track.step[0])
        series.append(Series(key, rows, len(rows), np.arange(len(rows)), track=track, times=times))
    return series


def _without_idle_time(series: Series, source: Adapter) -> Series:
    """Give times to a series whose grid is nearly all gaps between campaigns."""
    assert source.time is not None
    if series.cells is None or series.step is None or np.isinf(longest_gap(series.cells)):
        return series
    size, n = clocks.step_size(series.step), len(series.rows)
    if source.inserts:
        is_possible = series.length <= MAX_CELLS
        return replace(series, times=size * np.arange(series.length)) if is_possible else series
    track = Track(source.time.stamps[series.rows], series.step, has_grid=True)
    return Series(series.key, series.rows, n, np.arange(n), track=track, times=size * series.cells)


def _groups(keys: Keys | None, rows: np.ndarray) -> Iterator[tuple[Key, np.ndarray]]:
    """Split rows by their series, and keep their order within each."""
    if keys is None:
        yield (), rows
        return
    rows = rows[np.argsort(keys.codes[rows], kind="stable")]
    for part in np.split(rows, 1 + np.flatnonzero(np.diff(keys.codes[rows]))):
        yield keys.names[keys.codes[part[0]]], part


def _placed(
    source: Adapter,
    key: Key,
    rows: np.ndarray,
    first: np.ndarray,
    core: tuple[int, int],
    step: Step | None,
    finer: bool,
) -> Series | None:
    """Place one series. `first` marks the rows with a new stamp; those in `core` are no strays."""
    assert source.time is not None
    stamps, which, (start, stop) = source.time.stamps[rows[first]], np.cumsum(first) - 1, core
    if step is None and len(stamps) < 2:
        return Series(key, rows, 1, which)
    if (timeline := _timeline(stamps[start:stop], step, key, source, finer)) is None:
        return None
    cells, margin = timeline.positions, min(timeline.length, STRAY_MARGIN)
    if stop - start < len(stamps):
        cells = cells + (start + margin if start else 0)
        cells = np.r_[:start, cells, cells[-1] + margin + np.arange(len(stamps) - stop)]
    return Series(key, rows, int(cells[-1]) + 1, cells[which], timeline, int(cells[start]))


def _timeline(
    stamps: Stamps, step: Step | None, key: Key, source: Adapter, finer: bool
) -> Timeline | None:
    assert source.time is not None
    trained, slack = source.options.trained, EXACT if source.time.is_given else JITTER
    if trained is not None:
        step = trained.other_steps.get(key, step)
    timeline = step and place(stamps, step, slack)
    if step is not None and (trained is not None or source.keys is None):
        return timeline
    # A series of a panel may have a step of its own.
    if timeline and (len(stamps) < TELLS_ITS_STEP or np.diff(timeline.positions).min() == 1):
        return timeline
    return find_timeline(stamps, slack, finer) or timeline


def _without_strays(stamps: Stamps, called: str) -> tuple[int, int]:
    """Return the range of the stamps, but for a few at either end that lie far off."""
    n, ticks = len(stamps), clocks.read(stamps, clocks.plain(stamps))
    few = max(1, int(STRAY_SHARE * n))
    if n < 10 or ticks[-1] < (far := STRAY_DISTANCE * (ticks[-few - 1] - ticks[few])):
        return 0, n
    jumps = 1 + np.flatnonzero(np.diff(ticks) > far)
    start, stop = int(jumps[jumps <= few].max(initial=0)), int(jumps[jumps > few].min(initial=n))
    if stop - start < n:
        warn(
            f"The stamp {stamps.describe(0 if start else stop)} of {called} lies far from the "
            f"others, which run from {stamps.describe(start)} to {stamps.describe(stop - 1)}. The "
            "time between is left out. Drop that row, or mend its stamp."
        )
    return start, stop


def _warn_of_repeats(source: Adapter, repeated: np.ndarray) -> None:
    """Warn of these rows, whose stamp is that of another."""
    assert source.time is not None
    if not len(repeated):
        return
    remedy = "If the rows belong to several series, " + (
        "add a column that tells them apart, and name it with by=."
        if source.options.by_imputer
        else "pass one at a time, or use GaussianFieldImputer(by=...)."
    )
    if not source.time.is_given:
        remedy += f" If they follow each other in time, {_to_ignore_times(source)}."
    more = f", and {len(repeated) - 1} more" * (len(repeated) > 1)
    warn(
        f"The times of {source.called} hold the duplicate stamp "
        f"{source.time.stamps.describe(repeated[0])}{more}. Such rows count as repeated "
        f"measurements. {remedy}"
    )


def _report(problem: BadTimes, source: Adapter) -> None:
    """Raise for times that the caller vouched for, and warn for those that were a guess."""
    assert source.time is not None
    time = source.time
    if time.is_given:
        raise ValueError(f"The times given for {source.called} {problem}. Mend times=.") from None
    place = "index" if time.label is None else repr(time.label)
    message = f"The times in {source.called}'s {place} {problem}."
    remedy = f"Mend the times, or {_to_ignore_times(source)}."
    if not _is_guess(source):
        raise ValueError(f"{message} {remedy}") from None
    warn(f"{message} So the rows are read by position. {remedy}")


def _to_ignore_times(source: Adapter) -> str:
    """Return the remedy that reads the rows by position."""
    options = source.options
    if not _is_guess(source):
        return options.to_read_by_position
    return (
        f"set {'time=None' if options.by_imputer else 'use_index=False'} to read rows by position"
    )
