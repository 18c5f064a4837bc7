"""What every adapter supplies, and what it is told."""

import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._gp.record import Key
from .._validation import advise, is_option, require
from .stamps import Stamps, Step, TimeAxis


class Axis(NamedTuple):
    """The name and the labels of an axis, as far as it has any."""

    name: Hashable = None
    labels: Any = None


@dataclass(frozen=True)
class Schema:
    """How the training data were laid out. New data are read to match."""

    row_shape: tuple[int, ...]
    step: Step | None = None
    other_steps: dict[Key, Step] = field(default_factory=dict)  # of a panel's odd series
    axes: tuple[Axis, ...] = ()  # after time
    columns: tuple[int, ...] | None = None  # the positions of a frame's values
    time: Hashable = None  # the label of the column or level that held it
    by: tuple[Hashable, ...] = ()
    incomplete: tuple[int, ...] = ()  # the columns of values that had gaps
    uneven: bool = False  # whether the times fitted no grid, so that `step` is only typical


@dataclass(frozen=True)
class Options:
    """The parameters that bear on reading, and who is reading."""

    time: Any = "auto"
    by: Any = None
    use_index: bool | str = False
    missing_values: tuple[Any, ...] = ()
    schema: Schema | None = None  # of the fit, if X is new data
    frozen: Schema | None = None  # of a frozen estimator, whose clock X must keep
    insert: bool | None = False  # whether the absent rows are to be added; None as by default
    holds_records: bool = False  # whether axis 0 counts independent records
    wraps: bool = False  # whether time is periodic, which only a grid can be
    cell: float | None = None  # the spacing along time, if one is set
    by_imputer: bool = False  # and not by a bare estimator, which has fewer parameters
    returns_container: bool = False  # so columns of text pass through, and Dask stays lazy

    @property
    def trained(self) -> Schema | None:
        """The layout that sets the clock and the step."""
        return self.frozen if self.frozen and self.frozen.step else self.schema or self.frozen

    @property
    def names_time(self) -> bool:
        return not is_option(self.time, "auto", None)

    @property
    def names_series(self) -> bool:
        return not is_option(self.by, "auto", None)

    @property
    def to_read_by_position(self) -> str:
        if self.names_time:
            return "set time=None to read rows by position"
        return f"{advise('use_index=False', self.by_imputer)} to read rows by position"


class Keys(NamedTuple):
    """The series to which each row belongs."""

    codes: np.ndarray
    names: list[Key]


class Insertion(NamedTuple):
    """Rows to add, with one entry for each series that lacks any."""

    stamps: list[tuple[Stamps, str]]  # each with the clock that made them
    siblings: np.ndarray  # for each new row, an old one of its series
    order: np.ndarray  # of the old rows followed by the new


class Adapter:
    """A container, opened. Its values are loaded only when they are asked for."""

    axes: Sequence[Axis] = ()  # of the values; none if the container has no labels
    time_axis = 0
    time: TimeAxis | None = None
    keys: Keys | None = None
    by: tuple[Hashable, ...] = ()
    columns: tuple[int, ...] | None = None
    name: Hashable = None  # of a single variable
    named: Any = None  # the frame from which scikit-learn takes the feature names

    def __init__(self, data: Any, options: Options, called: str) -> None:
        self.data = data
        self.options = options
        self.called = called  # in messages

    def load(self) -> tuple[Any, type]:
        """Return float64 values with NaN for all that is missing, and the dtype of results.

        The values are a Dask array if the container is lazy and is to be returned.
        """
        raise NotImplementedError

    def rebuild(self, values: Any, insertion: Insertion | None, is_std: bool) -> Any:
        """Return a container like this one that holds these values."""
        raise NotImplementedError

    @property
    def inserts(self) -> bool:
        """Whether the absent rows of a grid are added."""
        time, insert = self.time, self.options.insert
        if time is None or time.is_complete:
            return False
        return time.is_index and self.keys is None if insert is None else insert

    def refuse(self, *names: str) -> None:
        """Raise if `time` or `by` names a part, which this container cannot have."""
        for name in names:
            value = getattr(self.options, name)
            expected = f"'auto' or None for data of type {type(self.data).__name__}"
            require(is_option(value, "auto", None), name, value, expected)


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """Test for the classes of an optional library, without importing it."""
    library = sys.modules.get(module)
    return library is not None and isinstance(
        value, tuple(getattr(library, name) for name in classes)
    )
