"""One column or index level of a data frame, with cached tests of what it holds."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from ..cells import (
    is_null,
    is_number_with_separators,
    is_numeric_cell,
    parse_limit,
    parses_as_float,
    sample_cells,
)
from ..time.parsing import parse_times, parse_zoned_dates
from ..time.timestamps import TimeAxis


class Factorized(NamedTuple):
    """A column as integer codes, such that row ``i`` holds ``levels[codes[i]]``."""

    codes: np.ndarray
    levels: list[Hashable]


@dataclass(eq=False)
class Column:
    """A column or an index level of the user's frame. Instances compare by identity.

    Attributes
    ----------
    label : hashable
        Its label in the user's frame, which may differ from ``series.name``.
    series : narwhals.Series
        Its contents.
    position : int or None
        Its position among the columns, or None for an index level.
    """

    label: Hashable
    series: Any
    position: int | None

    @property
    def is_index_level(self) -> bool:
        return self.position is None

    @cached_property
    def cells(self) -> list[Any]:
        return self.series.to_list()

    @cached_property
    def distinct_texts(self) -> list[str]:
        """The distinct strings in the column, in order of appearance."""
        return list(dict.fromkeys(cell for cell in self.cells if isinstance(cell, str)))

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the dtype is numeric, or is object and any cell is a number.

        Any text in such an object column is reported when the values are converted.
        """
        dtype = self.series.dtype
        return dtype.is_numeric() or (dtype == nw.Object and any(map(is_numeric_cell, self.cells)))

    @cached_property
    def is_text(self) -> bool:
        """Whether the non-null cells are strings, judging by a sample."""
        dtype = self.series.dtype
        if dtype.is_numeric() or dtype.is_temporal():
            return False
        sample = sample_cells(self.cells)
        return bool(sample) and all(isinstance(cell, str) for cell in sample)

    @cached_property
    def has_numeric_text(self) -> bool:
        """Whether at least half the distinct sampled cells are numbers stored as text."""
        if not self.is_text or self.time is not None:
            return False
        texts = set(sample_cells(self.cells))
        n_numbers = sum(parses_as_float(text) or is_number_with_separators(text) for text in texts)
        # Limits such as "<5" count too. Without any number beside them, they may be categories.
        if any(map(parse_limit, texts)) and any(map(parses_as_float, self.distinct_texts)):
            n_numbers += sum(parse_limit(text) is not None for text in texts)
        return 2 * n_numbers >= len(texts)

    @property
    def is_nominal(self) -> bool:
        """Whether the column holds names or categories, rather than measurements or times."""
        if self.is_numeric or self.time is not None or self.series.dtype.is_nested():
            return False
        sample = sample_cells(self.cells)
        # Text that consists only of digits may be an identifier, such as a postcode.
        if self.has_numeric_text and not all(text.isdigit() for text in sample):
            return False
        return all(isinstance(cell, Hashable) for cell in sample)

    @cached_property
    def time(self) -> TimeAxis | None:
        """The dates or time spans in the column, or None if it holds anything else."""
        return None if self.is_numeric else self.as_time()

    @cached_property
    def factorized(self) -> Factorized:
        """The column as codes and levels. All kinds of null become the one level None.

        The levels are sorted, so that they do not depend on the order of the rows, and by
        `repr`, so that their types may be mixed.
        """
        level_of_cell = {
            cell: None if is_null(cell) else cell for cell in dict.fromkeys(self.cells)
        }
        levels = sorted(set(level_of_cell.values()), key=repr)
        code_of_level = {level: code for code, level in enumerate(levels)}
        code_of_cell = {cell: code_of_level[level] for cell, level in level_of_cell.items()}
        return Factorized(np.array([code_of_cell[cell] for cell in self.cells]), levels)

    def to_numpy(self) -> np.ndarray:
        """Return numbers as floats with NaN for nulls, and anything else as objects.

        Floats keep their precision, in which the markers of missing values are compared.
        """
        dtype = self.series.dtype
        if not dtype.is_numeric():
            return np.fromiter(self.cells, object, len(self.cells))
        return np.asarray(self.series.to_numpy(), dtype=None if dtype.is_float() else float)

    def as_time(self) -> TimeAxis | None:
        """Parse the column as timestamps. Unlike `time`, this accepts numbers."""
        time = self._parse_times()
        if time is None:
            return None
        return replace(time, label=self.label, is_index=False, is_complete=False)

    def _parse_times(self) -> TimeAxis | None:
        """Parse the cells as timestamps, using only operations that narwhals provides."""
        series = self.series
        zone = getattr(series.dtype, "time_zone", None)
        if zone is None:
            if series.dtype.is_numeric() or series.dtype in (nw.Date, nw.Datetime, nw.Duration):
                return parse_times(series.to_numpy(), numbers=True)
            return parse_times(self.to_numpy(), numbers=True)

        def localize(instants: np.ndarray) -> Any:
            naive = nw.new_series("", instants, backend=series.implementation)
            return naive.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)

        def wall_times(dates: Any) -> np.ndarray:
            return dates.dt.replace_time_zone(None).to_numpy()

        instants = wall_times(series.dt.convert_time_zone("UTC"))
        return parse_zoned_dates(instants, localize, wall_times)
