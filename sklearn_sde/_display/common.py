"""Helpers for all displays: choosing the column to show, and drawing with matplotlib.

matplotlib is optional, so it is imported only inside functions.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator

from .._io.options import Axis
from .._utils.time_units import TIME_UNITS
from .._utils.validation import is_integer, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axes._secondary_axes import SecondaryAxis
    from matplotlib.axis import Axis as PlotAxis
    from matplotlib.collections import PolyCollection
    from matplotlib.lines import Line2D

Z_95 = 1.96  # half the width of a 95% normal interval, in standard deviations

# The periods that an axis may name, as counts of a unit. Earlier ones win where there is no room.
PERIOD_TICKS = {
    "d": (1, 7, 30, 2, 90, 3, 14),
    "yr": (1, 10, 100, 1000, 2, 5, 3, 20, 50),
    "h": (1, 12, 6, 3, 2, 4),
    "min": (1, 10, 5, 2, 30, 20),
    "s": (1, 10, 0.1, 0.01, 0.001, 2, 5, 0.2, 0.5, 0.02, 0.05),
}
MIN_TICK_DISTANCE = {"x": 0.09, "y": 0.06}  # as a fraction of the axis
LEGEND_MARGIN = 1.4  # the strip that is kept free for a legend, as a multiple of its height


def unwrap_frozen(estimator: BaseEstimator) -> BaseEstimator:
    """Return the estimator inside a `FrozenEstimator`, and any other as it is."""
    return estimator.estimator if isinstance(estimator, FrozenEstimator) else estimator


def column_labels(axes: Sequence[Axis], channels: tuple[int, ...]) -> list[Hashable] | None:
    """Return the labels of the columns, if exactly one axis lists columns and it has labels.

    `axes` are the axes after time, and `channels` the negative indices of those that list columns.
    """
    if axes and len(channels) == 1:
        return axes[channels[0]].labels
    return None


def column_position(labels: Iterable[Hashable] | None, column: int | str, n_columns: int) -> int:
    """Resolve the argument `column`, first as one of the labels and then as a position."""
    names = [] if labels is None else list(labels)
    position: Any = names.index(column) if column in names else column
    is_valid = is_integer(position) and -n_columns <= position < n_columns
    require(is_valid, "column", column, f"a position below {n_columns}, or one of {names}")
    return int(position)


def check_drawable(shape: tuple[int, ...], display_name: str) -> None:
    """Raise if an array of this shape is neither a curve nor an image."""
    if len(shape) > 2:
        raise ValueError(
            f"Only one or two axes can be drawn, but the shape is {shape}. Pass a slice of "
            f"the arrays to {display_name}(...), and call plot()."
        )


def new_axes(**subplots: Any) -> Any:
    """Open a new figure, and return its axes. Keywords are passed to ``pyplot.subplots``."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    _, axes = plt.subplots(layout="constrained", **subplots)
    return axes


def draw_interval(
    ax: Axes, line: Line2D, x: ArrayLike, lower: np.ndarray, upper: np.ndarray
) -> PolyCollection:
    """Shade the 95% interval around a line, in the colour of that line."""
    return ax.fill_between(
        x, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0, label="95% interval"
    )


def add_period_axis(ax: Axes, axis: str) -> SecondaryAxis:
    """Name some round periods opposite the "x" or "y" axis, which shows frequencies in Hz."""
    seconds_per_unit = {unit.symbol: unit.seconds for unit in TIME_UNITS}
    primary = ax.xaxis if axis == "x" else ax.yaxis
    scale = primary.get_transform()
    low, high = scale.transform(np.array(primary.get_view_interval())[:, None]).ravel()

    labels = {}
    taken: list[float] = []
    for symbol, counts in PERIOD_TICKS.items():
        for count in counts:
            frequency = 1 / (count * seconds_per_unit[symbol])
            position = (scale.transform(np.array([[frequency]])).item() - low) / (high - low)
            has_room = all(abs(position - other) > MIN_TICK_DISTANCE[axis] for other in taken)
            if 0 < position <= 1 and has_room:
                labels[frequency] = f"{count} {symbol}"
                taken.append(position)

    secondary = ax.secondary_xaxis("top") if axis == "x" else ax.secondary_yaxis("right")
    secondary.set_ticks(list(labels), list(labels.values()))
    secondary.set_ticks([], minor=True)
    secondary.set(**{f"{axis}label": "period"})
    return secondary


def in_units_of(axis: PlotAxis, coordinate: ArrayLike) -> ArrayLike:
    """Convert dates to the count of periods that pandas uses, if it has drawn on this axis.

    Given the dates themselves, matplotlib 3.8 would switch the axis to its count of days.
    """
    return axis.convert_units(coordinate) if hasattr(axis, "freq") else coordinate


def format_ticks(axis: PlotAxis, coordinate: ArrayLike) -> None:
    """Keep tick labels from overlapping, with few ticks and a concise format for dates."""
    from matplotlib import dates

    if hasattr(axis, "freq"):
        return  # pandas has drawn here, and only its own ticks can read its count of periods
    if np.asarray(coordinate).dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axis.axes.locator_params("x" if axis is axis.axes.xaxis else "y", nbins=6)


def add_legend_below_curves(ax: Axes) -> None:
    """Add a legend along the bottom, and extend the y axis so that it covers nothing."""
    legend = ax.legend(loc="lower center", ncols=3, fontsize="small")
    fraction = min(LEGEND_MARGIN * legend.get_window_extent().height / ax.bbox.height, 0.5)
    low, high = ax.yaxis.get_transform().transform(np.array(ax.get_ylim())[:, None]).ravel()
    bottom = low - (high - low) * fraction / (1 - fraction)
    ax.set_ylim(bottom=ax.yaxis.get_transform().inverted().transform(np.array([[bottom]])).item())


def line_style(user_kwargs: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """Merge keywords for ``plot``. The user's override the defaults, even as aliases like `lw`."""
    from matplotlib import cbook, lines

    return defaults | cbook.normalize_kwargs(user_kwargs, lines.Line2D)
