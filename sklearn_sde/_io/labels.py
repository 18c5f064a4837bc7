"""Matching labelled axes: of new data with the training data, and of bounds and errors with X."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._runtime import warn
from .adapter import Axis


class Arrangement(NamedTuple):
    """A transposition, then an order of the labels along some of the new axes."""

    axes: tuple[int, ...]
    orders: dict[int, np.ndarray]

    def apply(self, array: Any) -> Any:
        array = array.transpose(self.axes)
        for axis, order in self.orders.items():
            array = array.take(order, axis)
        return array

    def undo(self, array: Any, lead: int = 0) -> Any:
        """Undo `apply`, on the axes after the first `lead`."""
        for axis, order in self.orders.items():
            array = array.take(np.argsort(order), lead + axis)
        return array.transpose(*range(lead), *(lead + np.argsort(self.axes)).tolist())


def arrange(
    axes: Sequence[Axis], ndim: int, time_axis: int, trained: Sequence[Axis], called: str
) -> Arrangement:
    """Put time first, and the other axes and their labels in the order of the training data."""
    order = [axis for axis in range(ndim) if axis != time_axis]
    orders = {}
    if axes and len(trained) == len(order):
        names, wanted = [axes[axis].name for axis in order], [axis.name for axis in trained]
        if set(names) == set(wanted):
            order = [order[names.index(name)] for name in wanted]
        elif None not in names + wanted:
            _warn_by_position(
                f"{called} has the dimensions {names}", f"the training data's {wanted}"
            )
        for i, (axis, old) in enumerate(zip(order, trained, strict=True), 1):
            new = axes[axis].labels
            if new is None or old.labels is None or len(new) != len(old.labels):
                continue
            found = positions(new, old.labels)
            if found.min() >= 0 and len(set(found)) == len(found):
                orders[i] = found
            elif old.name is not None:
                _warn_by_position(
                    f"{called} has other labels along {old.name!r}", "the training data's"
                )
    orders = {i: found for i, found in orders.items() if np.any(np.diff(found) != 1)}
    return Arrangement((time_axis, *order), orders)


def align(
    values: np.ndarray,
    axes: Sequence[Axis],
    target: Sequence[Axis],
    shape: tuple[int, ...],
    called: str,
) -> np.ndarray:
    """Lay labelled values out along the axes of a target, ready to broadcast to its shape.

    A label that the values lack gets NaN. Values with no labels stay as they are.
    """
    if not axes or not target or (places := _places(axes, target)) is None:
        return values
    for axis, (own, place) in enumerate(zip(axes, places, strict=True)):
        labels = target[place].labels
        if own.labels is None or labels is None:
            continue
        found = positions(own.labels, labels)
        fits = len(own.labels) == shape[place]
        if found.min() >= 0 or (found.max() >= 0 and not fits):
            padded = np.insert(values, len(own.labels), np.nan, axis)
            values = padded.take(found, axis)
        elif not fits:
            raise ValueError(
                f"{called} has the labels {to_list(own.labels[:5])}, but X has "
                f"{to_list(labels[:5])}. Give it X's labels."
            )
        elif not _only_counts(own.labels) and not _only_counts(labels):
            _warn_by_position(f"{called} has labels such as {to_list(own.labels[:3])}", "X's")
    values = values.transpose(np.argsort(places))
    return np.expand_dims(values, [axis for axis in range(len(shape)) if axis not in places])


def positions(labels: Any, wanted: Any) -> np.ndarray:
    """Return where each wanted label is among the labels, and -1 if it is not."""
    if labels is wanted or (hasattr(labels, "equals") and labels.equals(wanted)):
        return np.arange(len(wanted))
    labels, wanted = to_list(labels), to_list(wanted)
    if labels == wanted:
        return np.arange(len(wanted))
    places = {label: i for i, label in enumerate(labels)}
    return np.array([places.get(label, -1) for label in wanted])


def to_list(labels: Any) -> list[Hashable]:
    return labels.tolist() if hasattr(labels, "tolist") else list(labels)


def _places(axes: Sequence[Axis], target: Sequence[Axis]) -> list[int] | None:
    """Return the axis of the target that each axis stands for, by name or else by its labels."""
    names = [axis.name for axis in target]
    if all(axis.name is not None and axis.name in names for axis in axes):
        return [names.index(axis.name) for axis in axes]
    if len(axes) == len(target):
        return list(range(len(axes)))
    if len(axes) > 1 or axes[0].labels is None:
        return None
    # A series along the last axis is what plain broadcasting makes of it, so that wins a tie.
    misses = [
        1.0 if axis.labels is None else float(np.mean(positions(axes[0].labels, axis.labels) < 0))
        for axis in reversed(target)
    ]
    return [len(target) - 1 - int(np.argmin(misses))]


def _only_counts(labels: Any) -> bool:
    return to_list(labels) == list(range(len(labels)))


def _warn_by_position(problem: str, other: str) -> None:
    warn(
        f"{problem}, which do not match {other}, so they are matched by position. Give both the "
        "same labels, or pass a plain array if that is right."
    )
