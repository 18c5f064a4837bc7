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
from .._utils.validation import is_integer, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection
    from matplotlib.lines import Line2D

Z_95 = 1.96  # half the width of a 95% normal interval, in standard deviations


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


def new_axes() -> Axes:
    """Open a new figure, and return its axes."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    _, ax = plt.subplots(layout="constrained")
    return ax


def draw_interval(
    ax: Axes, line: Line2D, x: ArrayLike, lower: np.ndarray, upper: np.ndarray
) -> PolyCollection:
    """Shade the 95% interval around a line, in the colour of that line."""
    return ax.fill_between(
        x, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0, label="95% band"
    )


def line_style(user_kwargs: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """Merge keywords for ``plot``. The user's override the defaults, even as aliases like `lw`."""
    from matplotlib import cbook, lines

    return defaults | cbook.normalize_kwargs(user_kwargs, lines.Line2D)
