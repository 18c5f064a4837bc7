"""Dates and numbers that are held as text."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .stamps import Stamps, TimeAxis, is_null, mostly

SAMPLE = 200  # cells that tell what a column holds

_ISO = re.compile(
    r"(?P<local>\d{4}[-/]\d\d([-/]\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?)?)"
    r"(?P<zone> ?(Z|UTC|(?P<hours>[+-]\d\d):?(?P<minutes>\d\d)?))?"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_OTHER_DATE = re.compile(
    rf"\d{{1,4}}([/.-])\d{{1,2}}\1\d{{1,4}}\b|\d{{1,2}}/\d{{4}}$|\d{{8}}[T ]\d\d|\d{{4}}-?[QW]\d"
    rf"|(\w+,? )?(\d{{1,2}}[ ./-]*)?{_MONTH}[ ,./-]*\d{{1,4}}\b",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"\d{1,2}[:.]\d\d([:.]\d\d(\.\d+)?)?( ?[ap]m)?$", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?\d+([.,' ]\d{3})*([.,]\d+)?$")


def from_text(cells: Sequence[Any]) -> TimeAxis | None:
    """Read ISO 8601 dates. None if the cells are anything else."""
    if not _sample_matches(cells, _ISO.fullmatch):
        return None
    # A panel repeats each stamp many times.
    codes = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    matches = [_ISO.fullmatch(c.strip()) if isinstance(c, str) else None for c in codes]
    try:
        wall = np.array([m and m["local"].replace("/", "-") for m in matches], "M8[us]")
    except ValueError:  # such as a 13th month: the spelling only looks like ISO
        return None
    offsets = np.array([_minutes_east(match) for match in matches], "m8[m]")
    example = next(filter(None, matches))

    def write(new: Stamps, clock: str) -> list[str]:
        assert new.wall is not None
        texts, minutes = np.datetime_as_string(new.wall, "ns"), new.wall - new.instants
        pairs = zip(texts.tolist(), minutes.astype("m8[m]").astype(int).tolist(), strict=True)
        return [_spell(text, offset, example) for text, offset in pairs]

    return TimeAxis(Stamps(wall - offsets, wall)[np.array([codes[c] for c in cells])], write)


def looks_like_dates(cells: Sequence[Any]) -> bool:
    return _sample_matches(cells, _OTHER_DATE.match)


def looks_like_times_of_day(cells: Sequence[Any]) -> bool:
    return _sample_matches([str(cell) for cell in sample(cells)], _TIME_OF_DAY.match)


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def has_separators(text: str) -> bool:
    """Tell whether text is a number with a decimal comma, or with its thousands marked."""
    return bool(_GROUPED.match(text.strip())) and not is_number(text)


def sample(cells: Sequence[Any]) -> list[Any]:
    """Return some of the cells that are not null, from all over a column."""
    spread = [cell for cell in cells[:: 1 + len(cells) // SAMPLE] if not is_null(cell)]
    return spread or [cell for cell in cells if not is_null(cell)][:SAMPLE]


def _sample_matches(cells: Sequence[Any], match: Any) -> bool:
    return mostly([isinstance(c, str) and bool(match(c.strip())) for c in sample(cells)])


def _minutes_east(match: re.Match | None) -> int:
    if match is None or match["hours"] is None:
        return 0
    return 60 * int(match["hours"]) + int(match["hours"][0] + (match["minutes"] or "0"))


def _spell(text: str, minutes_east: int, example: re.Match) -> str:
    """Cut and punctuate a full ISO date like an example."""
    pairs = zip(text, example["local"], strict=False)
    local = "".join(new if old.isdigit() else old for new, old in pairs)
    if minutes_east == _minutes_east(example):
        return local + (example["zone"] or "")
    hours, minutes = divmod(abs(minutes_east), 60)
    return f"{local}{'-' if minutes_east < 0 else '+'}{hours:02}:{minutes:02}"
