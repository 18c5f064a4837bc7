"""One column or index level of a data frame, whatever its library."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .indexes import from_numbers
from .stamps import Stamps, TimeAxis, from_objects, is_null
from .text import from_text, has_separators, is_number, sample
from .values import holds_numbers


@dataclass(eq=False)
class Column:
    """A narwhals series with the label and the place that it has in the caller's frame."""

    label: Hashable
    series: Any
    position: int | None  # among the columns; None for a level of the index

    @cached_property
    def cells(self) -> list[Any]:
        return self.series.to_list()

    @cached_property
    def is_numeric(self) -> bool:
        dtype = self.series.dtype
        return dtype.is_numeric() or (dtype == nw.Object and holds_numbers(self.cells))

    @cached_property
    def is_text(self) -> bool:
        dtype = self.series.dtype
        if dtype.is_numeric() or dtype.is_temporal():
            return False
        cells = sample(self.cells)
        return bool(cells) and all(isinstance(cell, str) for cell in cells)

    @cached_property
    def has_numeric_text(self) -> bool:
        """Whether most of the distinct cells are numbers, in any spelling."""
        if not self.is_text or self.time is not None:
            return False
        cells = set(sample(self.cells))
        return 2 * sum(is_number(cell) or has_separators(cell) for cell in cells) >= len(cells)

    @property
    def holds_names(self) -> bool:
        """Whether the column could tell series apart: it is neither numbers nor times."""
        if self.is_numeric or self.time is not None or self.series.dtype.is_nested():
            return False
        is_measured = self.has_numeric_text and not all(map(str.isdigit, sample(self.cells)))
        return not is_measured and all(isinstance(c, Hashable) for c in sample(self.cells))

    @cached_property
    def time(self) -> TimeAxis | None:
        """The dates or time spans that the column holds, if any."""
        time = None if self.is_numeric else self._read_time()
        if time is None:
            return None
        is_index = time.is_index and self.position is None
        return replace(
            time, label=self.label, is_index=is_index, is_complete=time.is_complete and is_index
        )

    def as_numeric_time(self) -> TimeAxis:
        time = from_numbers(self.to_numpy().astype(float), self.series.dtype.is_integer())
        return replace(time, label=self.label)

    @cached_property
    def factors(self) -> tuple[np.ndarray, list[Hashable]]:
        """Each cell's code, and the distinct cells in an order that is not the rows'."""
        names = {cell: None if is_null(cell) else cell for cell in dict.fromkeys(self.cells)}
        distinct = sorted(set(names.values()), key=repr)
        rank = {name: i for i, name in enumerate(distinct)}
        codes = {cell: rank[name] for cell, name in names.items()}
        return np.array([codes[cell] for cell in self.cells]), distinct

    def to_numpy(self) -> np.ndarray:
        """Return numbers in their own precision with NaN for nulls, and all else as objects."""
        dtype = self.series.dtype
        if not dtype.is_numeric():
            return np.fromiter(self.cells, object, len(self.cells))
        return (self.series if dtype.is_float() else self.series.cast(nw.Float64)).to_numpy()

    def _read_time(self) -> TimeAxis | None:
        series, dtype = self.series, self.series.dtype
        if dtype == nw.Duration:
            return TimeAxis(Stamps(series.to_numpy()), lambda new, clock: new.instants)
        if dtype == nw.Date or dtype == nw.Datetime:
            return _from_datetimes(series.cast(nw.Datetime("us")) if dtype == nw.Date else series)
        return from_objects(self.cells) or from_text(self.cells)


def _from_datetimes(series: Any) -> TimeAxis:
    zone, backend = series.dtype.time_zone, series.implementation

    def wall_of(zoned: Any) -> np.ndarray:
        return zoned.dt.replace_time_zone(None).to_numpy()

    def in_zone(instants: np.ndarray) -> Any:
        naive = nw.new_series("", instants, backend=backend)
        return naive.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)

    def write(new: Stamps, clock: str) -> Any:
        if zone is None:
            return new.wall
        if clock == "second":
            return in_zone(new.instants)
        # The offset was a guess, so see what the local clock shows, and correct it.
        return in_zone(new.instants + (new.wall - wall_of(in_zone(new.instants))))

    if zone is None:
        return TimeAxis(Stamps(series.to_numpy(), series.to_numpy()), write)
    return TimeAxis(Stamps(wall_of(series.dt.convert_time_zone("UTC")), wall_of(series)), write)
