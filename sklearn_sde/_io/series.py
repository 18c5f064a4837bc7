"""From the rows of a container to its series, each on its own grid."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from .._model.record import Key
from .._runtime import warn
from .._validation import MAX_CELLS
from . import clocks
from .adapter import Adapter, Keys, Options
from .stamps import Stamps, Step
from .suspects import warn_of_swapped_days
from .timeline import OffGrid, Timeline, find_timeline, place

FEW_REPEATS = 0.1  # share of the rows; more are a sign of several series
STRAY_SHARE = 0.01  # of the stamps at most, and
STRAY_DISTANCE = 20  # this many times the span of the others away from them
STRAY_MARGIN = 4096  # cells between a stray and the others, at most
TELLS_ITS_STEP = 20  # stamps with which a series may have another step than its panel


@dataclass(frozen=True)
class Series:
    """Some rows of a container, and the cell of each on a grid."""

    key: Key
    rows: Any  # in the order of time; a slice for all of them
    length: int
    cells: np.ndarray | None = None  # None where the rows are the cells
    timeline: Timeline | None = None  # of all stamps but the strays
    start: int = 0  # the cell at which the timeline begins

    @property
    def step(self) -> Step | None:
        return self.timeline.step if self.timeline else None

    @property
    def repeats(self) -> np.ndarray:
        """Mark each row that shares its cell with the one before."""
        return np.diff(self.cells, prepend=-1) == 0 if self.cells is not None else np.zeros(0, bool)


def split(source: Adapter, shape: tuple[int, ...], lazy: bool) -> list[Series]:
    """Return the series of a container whose values have this shape, with time on axis 0."""
    if source.time is not None:
        try:
            return _by_time(source, 0 if lazy else prod(shape[1:]))
        except OffGrid as problem:
            _report(problem, source)
    if source.keys is None:
        return [Series((), slice(None), shape[0])]
    return [Series(key, rows, len(rows)) for key, rows in _groups(source.keys, np.arange(shape[0]))]


def _by_time(source: Adapter, width: int) -> list[Series]:
    assert source.time is not None
    stamps, options = source.time.stamps, source.options
    rows = np.flatnonzero(stamps.known)
    if not len(rows):
        raise OffGrid("are all missing")
    if len(rows) < len(stamps):
        warn(
            f"{len(stamps) - len(rows)} row(s) of {source.called} have no time, the first at row "
            f"{stamps.known.argmin()}. They inform nothing, and stay as they are. Drop them, "
            "or give them a time."
        )
    warn_of_swapped_days(stamps[rows], source.called)
    rows = rows[np.argsort(stamps.instants[rows], kind="stable")]
    groups = list(_groups(source.keys, rows))
    firsts = [np.append(True, np.diff(stamps.instants[rows]).astype(bool)) for _, rows in groups]
    _check_repeats(source, groups, firsts)

    # The longest series sets the step, which the short ones could not tell.
    found, common = {}, options.step or (options.schema.step if options.schema else None)
    for i in sorted(range(len(groups)), key=lambda i: -len(groups[i][1])):
        found[i] = _placed(source, *groups[i], firsts[i], common)
        common = common or found[i].step
    series = [found[i] for i in range(len(groups))]
    if (cells := sum(one.length for one in series) * width) > MAX_CELLS:
        first, last = (stamps.describe(row) for row in rows[[0, -1]])
        raise OffGrid(
            f"run from {first} to {last}, over {cells:,} cells; the limit is {MAX_CELLS:,}"
        )
    return series


def _groups(keys: Keys | None, rows: np.ndarray) -> Iterator[tuple[Key, np.ndarray]]:
    """Split rows by their series, and keep their order within each."""
    if keys is None:
        yield (), rows
        return
    rows = rows[np.argsort(keys.codes[rows], kind="stable")]
    for part in np.split(rows, 1 + np.flatnonzero(np.diff(keys.codes[rows]))):
        yield keys.names[keys.codes[part[0]]], part


def _placed(
    source: Adapter, key: Key, rows: np.ndarray, first: np.ndarray, step: Step | None
) -> Series:
    """Place one series. `first` marks the rows whose stamp is a new one."""
    assert source.time is not None
    stamps, which = source.time.stamps[rows[first]], np.cumsum(first) - 1
    if step is None and len(stamps) < 2:
        return Series(key, rows, 1, which)
    start, stop = _without_strays(stamps)
    timeline = _timeline(stamps[start:stop], step, key, source.options, source.keys is not None)
    cells, margin = timeline.positions, min(timeline.length, STRAY_MARGIN)
    if stop - start < len(stamps):
        stray = stamps.describe(0 if start else stop)
        warn(
            f"The stamp {stray} of {source.called} lies far from the others, which run from "
            f"{stamps.describe(start)} to {stamps.describe(stop - 1)}. The time between is "
            "left out. Drop that row, or mend its stamp."
        )
        cells = cells + (start + margin if start else 0)
        cells = np.r_[:start, cells, cells[-1] + margin + np.arange(len(stamps) - stop)]
    return Series(key, rows, int(cells[-1]) + 1, cells[which], timeline, int(cells[start]))


def _timeline(
    stamps: Stamps, step: Step | None, key: Key, options: Options, in_panel: bool
) -> Timeline:
    if step is None:
        return find_timeline(stamps)
    if options.schema is not None and key in options.schema.other_steps:
        return place(stamps, options.schema.other_steps[key])
    may_differ = in_panel and options.schema is None and options.step is None
    try:
        timeline = place(stamps, step)
    except OffGrid:
        if not may_differ:
            raise
        return find_timeline(stamps)
    is_coarser = len(stamps) >= TELLS_ITS_STEP and np.diff(timeline.positions).min() > 1
    return find_timeline(stamps) if may_differ and is_coarser else timeline


def _without_strays(stamps: Stamps) -> tuple[int, int]:
    """Return the range of the stamps, but for a few at either end that lie far off."""
    n, ticks = len(stamps), clocks.read(stamps, "unit" if stamps.kind == "numbers" else "second")
    few = max(1, int(STRAY_SHARE * n))
    if n < 10 or ticks[-1] < (far := STRAY_DISTANCE * (ticks[-few - 1] - ticks[few])):
        return 0, n
    jumps = 1 + np.flatnonzero(np.diff(ticks) > far)
    return int(jumps[jumps <= few].max(initial=0)), int(jumps[jumps > few].min(initial=n))


def _check_repeats(
    source: Adapter, groups: list[tuple[Key, np.ndarray]], firsts: list[np.ndarray]
) -> None:
    """Let a few repeated stamps pass as repeated measurements."""
    assert source.time is not None
    repeated = np.concatenate(
        [rows[~first] for (_, rows), first in zip(groups, firsts, strict=True)]
    )
    if not len(repeated):
        return
    remedy = "If the rows belong to several series, " + (
        "add a column that tells them apart, and name it with by=."
        if source.options.by_imputer
        else "pass one at a time, or use GaussianFieldImputer(by=...)."
    )
    problem = f"hold the duplicate stamp {source.time.stamps.describe(repeated[0])}"
    if len(repeated) > max(1, FEW_REPEATS * len(source.time.stamps)):
        raise OffGrid(
            f"{problem}, and {len(repeated) - 1} more. {remedy} Else merge them, as with "
            "groupby(...).mean()"
        )
    warn(f"The times of {source.called} {problem}. Such rows count as one, their mean. {remedy}")


def _report(problem: OffGrid, source: Adapter) -> None:
    """Raise for times that the caller vouched for, and warn for those that were a guess."""
    assert source.time is not None
    time, options = source.time, source.options
    place = "index" if time.label is None else repr(time.label)
    message = f"The times in {source.called}'s {place} {problem}."
    remedy = "Mend the times"
    if problem.step is not None:
        remedy = f"Put them on a step of {clocks.describe(problem.step)}, as pandas' resample does"
    if time.is_index or options.names_time:
        raise ValueError(f"{message} {remedy}, or {options.to_read_by_position}.") from None
    quiet = "set time=None" if options.by_imputer else "set use_index=False"
    warn(f"{message} So the rows are read by position. {remedy}, or {quiet} if that is right.")
