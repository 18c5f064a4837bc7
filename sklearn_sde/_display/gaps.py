"""The plot of where values are missing, and of how long the gaps are."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._estimators.fill_workflow import Filler
from .._estimators.imputer import GaussianFieldImputer
from .._io.containers.xarray_datasets import DatasetLayout
from .._io.dispatch import adapt, is_dataset
from .._io.reading import ParsedInput
from .._results.gaps import Gaps, column_names
from .._utils.validation import require
from .common import format_ticks, new_axes
from .fill_data import time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_BARS = 200  # of more series, an evenly spaced selection is drawn
MAX_LABELLED_BARS = 25
BAR_HALF_HEIGHT = 0.4


class GapDisplay:
    """Plot of the gaps of some series: a bar along time for each, and a histogram of their lengths.

    Use :meth:`from_data` to make one.

    Parameters
    ----------
    missing : sequence of ndarray of bool
        For each series, whether each of its rows is missing.
    times : sequence of ndarray
        For each series, the time of each row.
    labels : sequence of str
        The name of each series.

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes
        Those of the bars, and those of the histogram.
    figure_ : matplotlib Figure
        Where the plot is.
    gaps_ : matplotlib PolyCollection
        A rectangle for each gap.
    lengths_ : ndarray
        The number of rows in each gap.
    """

    def __init__(
        self, *, missing: Sequence[np.ndarray], times: Sequence[np.ndarray], labels: Sequence[str]
    ) -> None:
        self.missing = missing
        self.times = times
        self.labels = labels

    @classmethod
    def from_data(
        cls,
        data: Any,
        *,
        time: Any = "auto",
        by: Any = "auto",
        missing_values: Any = np.nan,
        times: Any = None,
        axes: Sequence[Axes] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the gaps of some data. Absent timestamps count as gaps. Nothing is fitted.

        Parameters
        ----------
        data : array-like, data frame, series, DataArray or Dataset
            As in :func:`fill_gaps`. Each location of a field counts as a series.
        time, by, missing_values
            As in :class:`GaussianFieldImputer`.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`GaussianFieldImputer.fit`.
        axes : pair of matplotlib Axes, default=None
            Where to draw. None opens a new figure.
        **kwargs
            Passed to :meth:`plot`.

        Returns
        -------
        display : GapDisplay
            The plot.
        """
        imputer = GaussianFieldImputer(time=time, by=by, missing_values=missing_values)
        options = replace(Filler(imputer).options, returns_container=True)
        containers = DatasetLayout(data, options).variables.values() if is_dataset(data) else [data]
        inputs = [ParsedInput(adapt(one, options, "data"), times=times) for one in containers]
        require(bool(inputs), "data", data, "a Dataset with a numeric variable along time")
        bars = [bar for parsed in inputs for bar in _bars(parsed)]
        missing, row_times, labels = zip(*bars, strict=True)
        return cls(missing=missing, times=row_times, labels=labels).plot(axes, **kwargs)

    def plot(self, axes: Sequence[Axes] | None = None, **kwargs: Any) -> Self:
        """Draw the gaps.

        Parameters
        ----------
        axes : pair of matplotlib Axes, default=None
            Where to draw. None opens a new figure.
        **kwargs
            Passed to the ``PolyCollection`` of the gaps.

        Returns
        -------
        display : GapDisplay
            This object.
        """
        if axes is None:
            axes = new_axes(ncols=2, width_ratios=[3, 1], figsize=(10, 3.5))
        self.axes_ = np.ravel(np.array(axes, object))
        require(len(self.axes_) == 2, "axes", axes, "a pair of matplotlib Axes")
        self.figure_ = self.axes_[0].figure
        gaps = [Gaps.of(missing[:, None]) for missing in self.missing]
        self.lengths_ = np.concatenate([one.stops - one.starts for one in gaps])
        self._draw_bars(self.axes_[0], gaps, kwargs)
        self._draw_histogram(self.axes_[1])
        return self

    def _draw_bars(self, ax: Axes, gaps: Sequence[Gaps], kwargs: dict[str, Any]) -> None:
        from matplotlib.collections import PolyCollection

        shown = np.unique(np.linspace(0, len(gaps) - 1, MAX_BARS).round().astype(int))
        ax.xaxis.update_units(self.times[0])
        records, holes = [], []
        for height, i in enumerate(shown):
            edges = _cell_edges(np.asarray(ax.convert_xunits(self.times[i]), float))
            records.append(_rectangles(edges[:1], edges[-1:], height))
            holes.append(_rectangles(edges[gaps[i].starts], edges[gaps[i].stops], height))
        ax.add_collection(PolyCollection(list(np.concatenate(records)), color="0.85", linewidth=0))
        # The outline keeps a short gap in a long record visible.
        style: dict[str, Any] = {"color": "C3", "linewidth": 0.2} | kwargs
        self.gaps_ = PolyCollection(list(np.concatenate(holes)), **style)
        ax.add_collection(self.gaps_)
        ax.autoscale_view()

        labelled = np.arange(0, len(shown), -(-len(shown) // MAX_LABELLED_BARS))
        ax.set_yticks(labelled, [self.labels[shown[height]] for height in labelled])
        n_missing = sum(missing.sum() for missing in self.missing)
        fraction = n_missing / sum(map(len, self.missing))
        ax.set(xlabel="time", ylim=(len(shown) - 0.5, -0.5), title=f"{fraction:.1%} missing")
        format_ticks(ax.xaxis, self.times[0])

    def _draw_histogram(self, ax: Axes) -> None:
        """Count the gaps of 1 row, of 2 to 3, of 4 to 7, and so on."""
        n_octaves = int(self.lengths_.max(initial=1)).bit_length()
        ax.hist(self.lengths_, [2**k for k in range(n_octaves + 1)], color="C3", edgecolor="white")
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:.0f}")
        ax.set(xlabel="length in rows", ylabel="gaps")


def _bars(parsed: ParsedInput) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
    """Yield the mask, the times and the label of each column of each series."""
    names = column_names(parsed)
    for series, record in zip(parsed.series, parsed.records, strict=True):
        cells, _ = series.timestamped_cells()
        missing = np.asarray(np.isnan(record.values[cells])).reshape(-1, len(names))
        axis = time_axis(series)
        times = np.arange(len(missing)) if axis is None else axis.labels
        for name, column in zip(names, missing.T, strict=True):
            yield column, times, ", ".join(map(str, (*series.key, name)))


def _cell_edges(times: np.ndarray) -> np.ndarray:
    """Return the times halfway between the rows, and as far beyond both ends."""
    if len(times) == 1:
        return times + np.array([-0.5, 0.5])
    extended = np.pad(times, 1, "reflect", reflect_type="odd")
    return (extended[1:] + extended[:-1]) / 2


def _rectangles(lefts: np.ndarray, rights: np.ndarray, height: int) -> np.ndarray:
    """Return the corners of rectangles on one bar, as (n_rectangles, 4, 2)."""
    x = np.column_stack([lefts, lefts, rights, rights])
    y = np.broadcast_to(height + BAR_HALF_HEIGHT * np.array([-1, 1, 1, -1]), x.shape)
    return np.stack([x, y], axis=-1)
