"""Match labelled axes: of new data with the training data, and of bounds and errors with X.

Axes are matched by name, and their entries by label. Where names or labels are absent or do not
agree, they are matched by position.
"""

from collections.abc import Hashable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import narwhals.dependencies as libraries
import numpy as np

from .._utils.runtime import warn
from .data_warnings import warn_of_unknown_labels
from .dispatch import adapt
from .options import Axis, Options


class Permutation(NamedTuple):
    """A transposition of an array, followed by a reordering along some of its axes.

    Attributes
    ----------
    axes : tuple of int
        The argument of ``transpose``.
    orders : dict of int to ndarray
        For each axis of the transposed array that is reordered, the indices to take.
    """

    axes: tuple[int, ...]
    orders: dict[int, np.ndarray]

    def apply(self, array: np.ndarray) -> np.ndarray:
        """Transpose and reorder an array."""
        array = array.transpose(self.axes)
        for axis, order in self.orders.items():
            array = array.take(order, axis)
        return array

    def undo(self, array: np.ndarray, n_leading: int = 0) -> np.ndarray:
        """Invert `apply`, for an array that has `n_leading` extra axes in front."""
        for axis, order in self.orders.items():
            array = array.take(np.argsort(order), n_leading + axis)
        original_axes = n_leading + np.argsort(self.axes)
        return array.transpose(*range(n_leading), *original_axes.tolist())


def match_training_axes(
    axes: Sequence[Axis], ndim: int, time_axis: int, training_axes: Sequence[Axis], called: str
) -> Permutation:
    """Find the permutation that puts time first, and all else in the order of the training data.

    Parameters
    ----------
    axes : sequence of Axis
        All axes of the container. Empty if it has no labels.
    ndim : int
        The number of dimensions of its values.
    time_axis : int
        The axis to put first.
    training_axes : sequence of Axis
        The axes after time of the training data. Empty during the fit, or if it had no labels.
    called : str
        The name of the container in warnings.
    """
    other_axes = [axis for axis in range(ndim) if axis != time_axis]
    if not axes or len(training_axes) != len(other_axes):
        return Permutation((time_axis, *other_axes), {})

    names = [axes[axis].name for axis in other_axes]
    training_names = [axis.name for axis in training_axes]
    if set(names) == set(training_names):
        other_axes = [other_axes[names.index(name)] for name in training_names]
    elif None not in names + training_names:
        _warn_matched_by_position(
            f"{called} has the dimensions {names}", f"the training data's {training_names}"
        )

    orders = {}
    for new_axis, (axis, training) in enumerate(zip(other_axes, training_axes, strict=True), 1):
        labels = axes[axis].labels
        if labels is None or training.labels is None or len(labels) != len(training.labels):
            continue
        order = label_positions(labels, training.labels)
        is_permutation = order.min() >= 0 and len(set(order)) == len(order)
        if is_permutation:
            if np.any(np.diff(order) != 1):  # taking the identity would copy the array for nothing
                orders[new_axis] = order
        elif training.name is not None:
            _warn_matched_by_position(
                f"{called} has other labels along {training.name!r}", "the training data's"
            )
    return Permutation((time_axis, *other_axes), orders)


def align_to_row(
    value: Any, axes: Sequence[Axis], shape: tuple[int, ...], called: str
) -> np.ndarray:
    """Align a parameter that has one number for each column or location with a row of X.

    Parameters
    ----------
    value : mapping or array-like
        The parameter. It is matched by label if it has labels.
    axes : sequence of Axis
        The axes of X after time.
    shape : tuple of int
        The shape of one row of X.
    called : str
        The name of the parameter in messages.

    Returns
    -------
    aligned : ndarray
        The numbers, ready to broadcast to `shape`. NaN for labels of X that `value` lacks.
    """
    values, value_axes = load_labelled(value, called)
    keys = []
    if len(value_axes) == 1 and value_axes[0].labels is not None:
        keys = to_list(value_axes[0].labels)
    labels = [label for axis in axes if axis.labels is not None for label in axis.labels]
    is_known = label_positions(labels, keys) >= 0

    # Warn of keys that are not labels of X. If X has several columns and no key is known, leave
    # the warning to `align`, which may match them by position.
    if not _is_default_index(keys):
        if is_known.any():  # drop the unknown keys
            warn_of_unknown_labels(called, list(compress(keys, ~is_known)), labels)
            values = values[is_known]
            value_axes = [Axis(value_axes[0].name, list(compress(keys, is_known)))]
        elif not shape and not _is_default_index(labels):  # X is one series with another name
            warn_of_unknown_labels(called, keys, labels)

    if not shape:  # a single series counts as one column
        if values.shape == (1,):
            return values
        shape = (1,)
    return align(values, value_axes, axes, shape, called)


def load_labelled(value: Any, called: str) -> tuple[np.ndarray, Sequence[Axis]]:
    """Return the numbers in a scalar, a mapping or a container, and their labelled axes."""
    if isinstance(value, Mapping):
        return np.array(list(value.values()), float), [Axis(None, list(value))]
    # With `returns_container`, a frame may also have columns that are not numeric.
    options = Options(time=None, returns_container=libraries.is_into_dataframe(value))
    source = adapt([value] if np.ndim(value) == 0 else value, options, called)
    return source.load(), source.axes


def align(
    values: np.ndarray,
    axes: Sequence[Axis],
    target_axes: Sequence[Axis],
    target_shape: tuple[int, ...],
    called: str,
) -> np.ndarray:
    """Reorder labelled values like a target array, so that they broadcast to its shape.

    Labels of the target that the values lack get NaN. If the axes cannot be matched, as when
    either side has no labels, the values are returned as they are.
    """
    if not axes or not target_axes:
        return values
    destinations = _match_axes(axes, target_axes)
    if destinations is None:
        return values

    for axis, ((_, labels), destination) in enumerate(zip(axes, destinations, strict=True)):
        target_labels = target_axes[destination].labels
        if labels is None or target_labels is None:
            continue
        positions = label_positions(labels, target_labels)
        has_same_length = len(labels) == target_shape[destination]
        has_all_labels = positions.min() >= 0
        has_some_labels = positions.max() >= 0
        if has_all_labels or (has_some_labels and not has_same_length):
            # Append NaN, which the position -1 of an absent label then selects.
            padded = np.insert(values, len(labels), np.nan, axis)
            values = padded.take(positions, axis)
        elif not has_same_length:
            raise ValueError(
                f"{called} has the labels {to_list(labels[:5])}, but X has "
                f"{to_list(target_labels[:5])}. Give it X's labels."
            )
        elif not _is_default_index(labels) and not _is_default_index(target_labels):
            _warn_matched_by_position(f"{called} has labels such as {to_list(labels[:3])}", "X's")

    values = values.transpose(np.argsort(destinations))
    absent_axes = [axis for axis in range(len(target_shape)) if axis not in destinations]
    return np.expand_dims(values, absent_axes)


def label_positions(labels: Any, queries: Any) -> np.ndarray:
    """Return the position in `labels` of each label in `queries`, or -1 if it is absent.

    Equal sequences are matched entry by entry, even if some labels repeat.
    """
    if hasattr(labels, "equals") and labels.equals(queries):  # fast for a pandas Index
        return np.arange(len(queries))
    labels = to_list(labels)
    queries = to_list(queries)
    if labels == queries:
        return np.arange(len(queries))
    position_of = {label: i for i, label in enumerate(labels)}
    return np.array([position_of.get(label, -1) for label in queries])


def to_list(labels: Any) -> list[Hashable]:
    """Convert an index, an array or a sequence of labels to a list of Python objects."""
    return labels.tolist() if hasattr(labels, "tolist") else list(labels)


def _match_axes(axes: Sequence[Axis], target_axes: Sequence[Axis]) -> list[int] | None:
    """Return the target axis that corresponds to each axis, or None if that is unknown.

    Axes are matched by name, or else in order if there are equally many. A single axis is
    matched with the target axis whose labels it covers best.
    """
    target_names = [axis.name for axis in target_axes]
    if all(axis.name is not None and axis.name in target_names for axis in axes):
        return [target_names.index(axis.name) for axis in axes]
    if len(axes) == len(target_axes):
        return list(range(len(axes)))
    if len(axes) > 1 or axes[0].labels is None:
        return None

    def unmatched_fraction(target: int) -> float:
        target_labels = target_axes[target].labels
        if target_labels is None:
            return 1.0
        return float(np.mean(label_positions(axes[0].labels, target_labels) < 0))

    # A tie goes to the last axis, as in NumPy's broadcasting.
    return [min(reversed(range(len(target_axes))), key=unmatched_fraction)]


def _is_default_index(labels: Any) -> bool:
    """Return whether the labels are 0, 1, 2, ..., and so say no more than positions do."""
    return to_list(labels) == list(range(len(labels)))


def _warn_matched_by_position(problem: str, reference: str) -> None:
    warn(
        f"{problem}, which do not match {reference}, so they are matched by position. Give both "
        "the same labels, or pass an array without labels if that is right."
    )
