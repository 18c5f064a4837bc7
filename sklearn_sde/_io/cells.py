"""Tests of what the cells of a column hold, when the dtype (object or text) does not say."""

import re
from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any

import numpy as np

# The contents of a column are inferred from a sample, which bounds the cost of Python loops.
MAX_SAMPLED_CELLS = 200
# A file may have a few rows that are not data, such as units or a total. The larger of these
# two allowances applies.
MAX_EXCEPTIONAL_CELLS = 3
CELLS_PER_EXCEPTION = 20

_NUMBER_WITH_SEPARATORS = re.compile(r"[+-]?\d+([.,' ]\d{3})*([.,]\d+)?$")
_LIMIT = re.compile(r"\s*(?P<operator>[<>≤≥])=?(?P<number>.*\d.*)")


def parse_limit(text: str) -> tuple[int, float] | None:
    """Return the side and the number of a text such as "<0.05", or None for any other text.

    The side is -1 for a value below the number, and 1 for one above it.
    """
    match = _LIMIT.fullmatch(text)
    if match is None or not parses_as_float(match["number"]):
        return None
    return -1 if match["operator"] in "<≤" else 1, float(match["number"])


def is_null(cell: Any) -> bool:
    """Return whether a cell is None, NaN, NaT, pandas' NA, masked or blank text."""
    if isinstance(cell, str):
        return not cell.strip()
    if isinstance(cell, float | np.floating):
        return bool(np.isnan(cell))
    # Compare names of types, to avoid importing pandas.
    return cell is None or type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant")


def is_numeric_cell(cell: Any) -> bool:
    """Return whether a cell is a number other than a boolean or NaN."""
    return isinstance(cell, Number) and not isinstance(cell, bool) and not is_null(cell)


def parses_as_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def is_number_with_separators(text: str) -> bool:
    """Return whether text is a number with a decimal comma or thousands separators."""
    return bool(_NUMBER_WITH_SEPARATORS.match(text.strip())) and not parses_as_float(text)


def sample_cells(cells: Sequence[Any] | np.ndarray) -> list[Any]:
    """Return up to `MAX_SAMPLED_CELLS` non-null cells, evenly spaced along a column."""
    stride = 1 + len(cells) // MAX_SAMPLED_CELLS
    sample = [cell for cell in cells[::stride] if not is_null(cell)]
    if sample:
        return sample
    # The stride can skip every value of a column that is mostly null.
    return [cell for cell in cells if not is_null(cell)][:MAX_SAMPLED_CELLS]


def holds_for_most(cells: Sequence[Any], predicate: Callable[[Any], object]) -> bool:
    """Return whether all but a few of the sampled non-null cells satisfy a predicate.

    The result is False for a column that is entirely null.
    """
    sample = sample_cells(cells)
    n_exceptions = sum(not predicate(cell) for cell in sample)
    max_exceptions = max(MAX_EXCEPTIONAL_CELLS, len(sample) // CELLS_PER_EXCEPTION)
    holds_for_majority = 2 * n_exceptions < len(sample)
    return holds_for_majority and n_exceptions <= max_exceptions
