"""The settings that control how input is parsed, and the stored layout of the training data."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._data.record import Key
from .._utils.validation import is_option
from .time.clocks import Step


class Axis(NamedTuple):
    """The name of an axis and its labels (a list or a pandas index). Either may be None."""

    name: Hashable = None
    labels: Any = None


@dataclass(frozen=True)
class Schema:
    """The layout of the training data, which new data are parsed to match.

    Attributes
    ----------
    row_shape : tuple of int
        Shape of the values without the time axis.
    step : Step or None
        Time step of most series. None if the rows had no timestamps.
    other_steps : dict
        Time step of each series, by key, whose step differs from `step`.
    axes : tuple of Axis
        Names and labels of the axes in `row_shape`. Empty for an unlabelled array.
    columns : tuple of int or None
        Positions of the value columns, if the container was a data frame.
    time : hashable
        Label of the column, index level or coordinate that held the timestamps, or "times" if
        they came from that argument.
    by : tuple of hashable
        Labels of the columns and index levels that identified the series.
    incomplete : tuple of int
        Positions, among the value columns, of those that had missing values.
    uneven : bool
        Whether the timestamps fitted no regular grid. `step` is then the median interval.
    map_axis : int or None
        If the data were a map without time, the container's axis that was moved to axis 0.
    categories : dict
        The categories of each categorical covariate, by column label.
    offsets : tuple of float
        The distinct UTC offsets of the timestamps, in seconds. Empty without a time zone.
    has_absent_rows : bool
        Whether the timestamps lay on a grid, but left out some of its points.
    """

    row_shape: tuple[int, ...]
    step: Step | None = None
    other_steps: dict[Key, Step] = field(default_factory=dict)
    axes: tuple[Axis, ...] = ()
    columns: tuple[int, ...] | None = None
    time: Hashable = None
    by: tuple[Hashable, ...] = ()
    incomplete: tuple[int, ...] = ()
    uneven: bool = False
    map_axis: int | None = None
    categories: dict[Hashable, list[Hashable]] = field(default_factory=dict)
    offsets: tuple[float, ...] = ()
    has_absent_rows: bool = False


@dataclass(frozen=True)
class Options:
    """The parameters that affect parsing, and what the calling method needs from it.

    Attributes
    ----------
    time, by, covariates, missing_values, censored
        The imputer's parameters of the same names.
    use_index, periodic, spacing
        The spectral estimator's parameters of the same names.
    schema : Schema or None
        Layout of the training data when parsing new data. None during a fit.
    frozen : Schema or None
        Layout of the training data of a frozen estimator, whose time step the input must have.
    insert : bool or None
        Whether to add rows for absent timestamps. None adds them only to a single series with a
        time index.
    holds_records : bool
        Whether axis 0 enumerates independent records (``layout="rows"``) and is not time.
    is_batch : bool
        Whether axis 0 enumerates samples (``strategy="batch"``).
    reads_maps : bool
        Whether xarray data with two spatial dimensions may be treated as a map, with any
        raster bands as its channels.
    by_imputer : bool
        Whether the caller is the imputer. The other estimators have fewer parameters, so
        messages must suggest other remedies to their users.
    returns_container : bool
        Whether results go back into the input's container, as in `fill_gaps`. Non-numeric
        columns then pass through unchanged, and Dask arrays stay lazy.
    """

    time: Any = "auto"
    by: Any = None
    covariates: tuple[Hashable, ...] = ()
    use_index: bool | str = False
    missing_values: tuple[Any, ...] = ()
    schema: Schema | None = None
    frozen: Schema | None = None
    insert: bool | None = False
    holds_records: bool = False
    periodic: Any = False
    spacing: Any = None
    censored: Any = None
    is_batch: bool = False
    reads_maps: bool = False
    by_imputer: bool = False
    returns_container: bool = False

    @property
    def training_schema(self) -> Schema | None:
        """The schema that fixes the time step, or None if the step is to be inferred."""
        if self.frozen is not None and self.frozen.step is not None:
            return self.frozen
        if self.schema is not None:
            return self.schema
        return self.frozen

    @property
    def has_time_label(self) -> bool:
        """Whether `time` names a column, index level or coordinate."""
        return not is_option(self.time, "auto", None)
