"""From the rows of a container to its series, each on a grid or at its own times."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from .._data.record import Key
from .._data.times import longest_gap, typical_step
from .._utils.runtime import warn
from .._utils.validation import MAX_CELLS, advise, is_number
from . import calendar as clocks
from .adapter import Adapter, Insertion, Keys
from .calendar import Timeline
from .data_warnings import warn_of_packed_dates, warn_of_swapped_days
from .timestamps import DAY, Stamps, Step, TimeAxis

MANY_REPEATS = 8  # rows that share a date more likely lack their hour
FEW_REPEATS = 0.1  # share of the rows, up to which a grid holds the mean of repeated ones
EXACT = 0.01  # of a step; the jitter that is left to times which the caller spelled out
STRAY_SHARE = 0.01  # of the stamps at most, or three, and
STRAY_DISTANCE = 20  # this many times the span of the others away from them
STRAY_MARGIN = 4096  # cells between a stray and the others, at most
MAX_FINER = 100  # cells in a typical step, beyond which a spacing is meant in other units
TELLS_ITS_STEP = 20  # stamps with which a series may have another step than its panel
MULTIPLIED = 3  # times the rows, from which an insertion that was not asked for is reported


class BadTimes(ValueError):
    """Stamps that cannot place their rows."""


@dataclass(frozen=True)
class Series:
    """Some rows of a container, and the row of its record that each becomes."""

    key: Key
    rows: Any  # in the order of time; a slice for all of them
    cells: np.ndarray | None = None  # None where the rows are the cells
    stamps: Stamps | None = None  # those of the timeline, or else of the rows
    step: Step | None = None
    timeline: Timeline | None = None  # of all distinct stamps but the strays
    start: int = 0  # the cell at which the timeline begins
    times: np.ndarray | None = None  # of the record's rows, if a grid would not do or be too long
    has_grid: bool = True  # whether the step is that of the model's grid, or only a typical one

    @property
    def length(self) -> int:
        """The rows of its record."""
        return len(self.rows) if self.cells is None else int(self.cells[-1]) + 1


def split(source: Adapter, shape: tuple[int, ...], lazy: bool) -> list[Series]:
    """Return the series of a container whose values have this shape, with time on axis 0."""
    if source.time is not None:
        placer = _Placer(source, source.time, lazy)
        try:
            return placer.place(1 if lazy else prod(shape[1:]))
        except BadTimes as problem:
            placer.report(problem)
    if source.keys is None:
        return [Series((), slice(None))]
    return _groups(source.keys, np.arange(shape[0]))


def plan_insertion(source: Adapter, series: list[Series]) -> Insertion | None:
    """Decide whether to add rows for the absent stamps, and where they go."""
    if source.time is None or not source.inserts:
        return None
    stamps, cells, siblings, start = [], [], [], 0
    for one in series:
        if (line := one.timeline) and len(line.positions) < line.length:
            absent = np.delete(np.arange(line.length), line.positions)
            stamps.append((line.stamps_at(absent), line.step[0]))
            cells.append(start + one.start + absent)
            siblings.append(np.full(len(absent), one.rows[0]))
        start += one.length
    if not stamps:
        return None
    old = source.time.stamps
    sources = np.concatenate([np.arange(len(old)), *siblings])
    if source.options.insert is None and len(sources) > MULTIPLIED * len(old):
        warn(
            f"Inserting the absent stamps turns the {len(old):,} rows of {source.called} into "
            f"{len(sources):,}, so most values are made up. Pass insert=False to keep the rows, "
            "max_gap to fill only short gaps, or insert=True if this is meant."
        )

    # Sort all rows by time and series, as the caller's were; rows with no time go last.
    instants = np.concatenate([old.instants, *(new.instants for new, _ in stamps)])
    moments = np.unique(instants, return_inverse=True)[1]
    steps = np.diff(moments[: len(old)][old.known])
    keys = [-moments if np.all(steps <= 0) else moments]
    if source.keys is not None:
        appearance = np.unique(source.keys.codes, return_index=True)[1][source.keys.codes][sources]
        is_by_time = np.all(steps >= 0) or np.all(steps <= 0)
        keys.insert(0 if is_by_time else 1, appearance)
    order = np.lexsort([*keys, ~old.known[sources]])
    return Insertion(stamps, np.concatenate(cells), sources[len(old) :], order)


class _Placer:
    """Places the rows of a container in time, and says what is wrong with its stamps."""

    def __init__(self, source: Adapter, time: TimeAxis, lazy: bool) -> None:
        self.source, self.time, self.lazy = source, time, lazy
        self.stamps, self.options, self.called = time.stamps, source.options, source.called
        trained = self.options.trained
        self.step = trained.step if trained else None
        self.other_steps = trained.other_steps if trained else {}
        # The times were only found, so the caller has not vouched for them.
        self.is_guess = not (time.is_given or time.is_index or self.options.names_time)
        # The fitted model has no step in which to count the rows. Numbers that are given to
        # a model which saw no times are in the units of its spacing.
        self.wants_times = trained is not None and (
            trained.uneven or (not self.step and time.is_given and self.stamps.kind == "numbers")
        )

    def place(self, width: int) -> list[Series]:
        """Return the series, whose rows each take this many cells of memory."""
        rows = self._stamped_rows()
        groups = [self._with_stamps(group) for group in _groups(self.source.keys, rows)]
        repeated = np.concatenate([g.rows[1:][np.diff(g.cells) == 0] for g in groups])
        series = None
        if len(repeated) <= max(1, FEW_REPEATS * len(self.stamps)) and not self.wants_times:
            series = self._on_grids(groups)
        series = series or self._off_grid(groups)
        self._warn_of_repeats(repeated)
        if (cells := width * sum(one.length for one in series)) > MAX_CELLS:
            remedy = "; insert=False would do without them" * self.source.inserts
            raise BadTimes(
                f"run from {self.stamps.describe(rows[0])} to {self.stamps.describe(rows[-1])}, "
                f"over {cells:,} cells; the limit is {MAX_CELLS:,}{remedy}"
            )
        return series

    def report(self, problem: BadTimes) -> None:
        """Raise for times that the caller vouched for, and warn for those that were a guess."""
        if self.time.is_given:
            raise ValueError(f"The times given for {self.called} {problem}. Mend times=.") from None
        place = "index" if self.time.label is None else repr(self.time.label)
        message = f"The times in {self.called}'s {place} {problem}."
        remedy = f"Mend the times, or {self._to_ignore_times()}."
        if not self.is_guess:
            raise ValueError(f"{message} {remedy}") from None
        warn(f"{message} So the rows are read by position. {remedy}")

    def _stamped_rows(self) -> np.ndarray:
        """Return the rows that have a time, in its order."""
        stamps = self.stamps
        rows = np.flatnonzero(stamps.known)
        if not len(rows):
            raise BadTimes("are all missing")
        if len(rows) < len(stamps):
            warn(
                f"{len(stamps) - len(rows)} row(s) of {self.called} have no time, the first at row "
                f"{stamps.known.argmin()}. They inform nothing, and stay as they are. Drop them, "
                "or give them a time."
            )
        if self.step and not clocks.can_read(stamps, self.step[0]):
            trained = clocks.describe(self.step)
            raise BadTimes(f"are {stamps.kind}, but the training data had a step of {trained}")
        warn_of_swapped_days(stamps[rows], self.called)
        warn_of_packed_dates(stamps[rows], self.called)
        return rows[np.argsort(stamps.instants[rows], kind="stable")]

    def _with_stamps(self, group: Series) -> Any:
        """Return a series with a cell for each distinct stamp, and all stamps but the strays."""
        is_new = np.append(True, np.diff(self.stamps.instants[group.rows]).astype(bool))
        stamps = self.stamps[group.rows[is_new]]
        start, stop = _without_strays(stamps, self.called)
        return replace(group, cells=np.cumsum(is_new) - 1, stamps=stamps[start:stop], start=start)

    def _on_grids(self, groups: list[Any]) -> list[Series] | None:
        """Place each series on a grid, if all lie on one."""
        # The longest series sets the step, which the short ones could not tell.
        found, step = {}, self.step
        for group in sorted(groups, key=lambda group: -len(group.rows)):
            if step is None and len(group.stamps) < 2:
                found[group.key] = replace(group, stamps=None)
            elif line := self._timeline(group.stamps, self.other_steps.get(group.key, step)):
                found[group.key], step = self._on_timeline(group, line), step or line.step
            else:
                return None
        return [found[group.key] for group in groups]

    def _timeline(self, stamps: Stamps, step: Step | None) -> Timeline | None:
        slack = EXACT if self.time.is_given else clocks.JITTER
        line = step and clocks.place(stamps, step, slack)
        if step and self.options.trained:
            return line
        # A series of a panel may have a step of its own.
        if line and (len(stamps) < TELLS_ITS_STEP or np.diff(line.positions).min() == 1):
            return line
        return clocks.find_timeline(stamps, slack, self.options.insert or self.lazy) or line

    def _on_timeline(self, group: Any, line: Timeline) -> Series:
        """Put a series on its grid, with its strays a margin away from either end."""
        margin, before = min(line.length, STRAY_MARGIN), group.start
        start = before and before + margin
        after = np.arange(group.length - before - len(line.stamps)) + line.length + margin - 1
        cells = np.r_[:before, start + line.positions, start + after][group.cells]
        series = replace(group, cells=cells, step=line.step, timeline=line, start=start)
        if self.lazy or np.isinf(longest_gap(cells)):
            return series
        # The grid is nearly all gaps between campaigns, which only times let the model skip.
        size = clocks.step_size(line.step)
        if not self.source.inserts:
            stamps = self.stamps[group.rows]
            return Series(group.key, group.rows, None, stamps, line.step, times=size * cells)
        is_possible = series.length <= MAX_CELLS
        return replace(series, times=size * np.arange(series.length)) if is_possible else series

    def _off_grid(self, groups: list[Series]) -> list[Series]:
        """Leave each row at its own time."""
        if self.lazy:
            raise BadTimes("fit no grid, which Dask data need; after .compute() any times will do")
        if self.source.along_time(self.options.periodic) and not self.time.is_given:
            raise BadTimes("fit no grid, as they must unless periodic=False along time")
        step = self.step
        if step is None:
            longest = self.stamps[max((group.rows for group in groups), key=len)]
            clock = clocks.plain(longest)
            times = clocks.read(longest, clock)
            step = clock, typical_step(times)
            if self.is_guess:
                _check_guess(times, self.source.along_time(self.options.spacing))
        if self.options.insert:
            warn(
                f"The times of {self.called} fit no grid, so insert=True adds no rows. Add rows "
                "of NaN at the times that you want, as with reindex."
            )
        has_grid, series = bool(self.options.trained) and not self.wants_times, []
        for group in groups:
            stamps, own = self.stamps[group.rows], self.other_steps.get(group.key, step)
            times = clocks.elapsed(stamps, own[0])
            series.append(
                Series(group.key, group.rows, None, stamps, own, times=times, has_grid=has_grid)
            )
        return series

    def _warn_of_repeats(self, repeated: np.ndarray) -> None:
        """Warn of these rows, whose stamp is that of another."""
        if not len(repeated):
            return
        remedy = "If the rows belong to several series, " + (
            self.source.to_tell_series
            if self.options.by_imputer
            else "pass one at a time, or use GaussianFieldImputer(by=...)."
        )
        if not self.time.is_given:
            remedy += f" If they follow each other in time, {self._to_ignore_times()}."
        more = f", and {len(repeated) - 1} more" * (len(repeated) > 1)
        warn(
            f"The times of {self.called} hold the duplicate stamp "
            f"{self.stamps.describe(repeated[0])}{more}. Such rows count as repeated "
            f"measurements. {remedy}"
        )

    def _to_ignore_times(self) -> str:
        by_imputer = self.options.by_imputer
        if self.options.names_time or (self.is_guess and by_imputer):
            return "set time=None to read rows by position"
        return f"{advise('use_index=False', by_imputer)} to read rows by position"


def _groups(keys: Keys | None, rows: np.ndarray) -> list[Series]:
    """Split rows by their series, and keep their order within each."""
    if keys is None:
        return [Series((), rows)]
    rows = rows[np.argsort(keys.codes[rows], kind="stable")]
    parts = np.split(rows, 1 + np.flatnonzero(np.diff(keys.codes[rows])))
    return [Series(keys.names[keys.codes[part[0]]], part) for part in parts]


def _check_guess(times: np.ndarray, cell: Any) -> None:
    """Raise if uneven stamps are hardly the times that the caller has in mind."""
    if len(times) > 1 and not times.any():
        raise BadTimes("are all the same")
    instants, counts = np.unique(times, return_counts=True)
    if np.median(counts) >= MANY_REPEATS and not np.any(instants % DAY):
        raise BadTimes(
            f"give about {np.median(counts):.0f} rows each day, and no hour. For several series "
            "name what tells them apart with by=, and for repeats name the column with time="
        )
    if is_number(cell) and typical_step(times) > MAX_FINER * cell:
        raise BadTimes(
            f"are uneven, and their typical step of {typical_step(times):.6g} is far longer than "
            f"spacing={cell:.6g}; dates count in seconds"
        )


def _without_strays(stamps: Stamps, called: str) -> tuple[int, int]:
    """Return the range of the stamps, but for a few at either end that lie far off."""
    n, ticks = len(stamps), clocks.read(stamps, clocks.plain(stamps))
    few = max(min(n // 10, 3), int(STRAY_SHARE * n))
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
