"""Pad the series of a pool to one length, and stack them."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from ..._data.record import Record
from ..._data.times import STACK_CELLS_PER_STEP
from ..._mean.column_mean import ColumnMean
from ..means import RecordMeans
from ..table import TableModel
from .units import (
    standardise,
)

# The training sample.
SAMPLE_CELL_RANGE = (2**14, 2**17)  # in each column
ENOUGH_PIECES = 128  # which set the size within that range, since short ones need fewer cells
MIN_PIECE_ROWS = 2
MAX_PIECE_ROWS = 2**12

PADDING = {
    "values": np.nan,
    "errors": 0.0,
    "floor": -np.inf,
    "ceiling": np.inf,
    "times": np.nan,
    "censoring": 0.0,
}


class Batch(NamedTuple):
    """Series that are solved together."""

    members: list[int]  # their indices among the given records
    levels: np.ndarray  # (n_members, 1, n_columns)
    scales: np.ndarray  # (n_members, 1, n_columns)
    stack: Record  # standardised, of shape (n_members, n_rows, n_columns)
    table: TableModel


def training_sample(records: Sequence[Record], units: np.ndarray) -> Record:
    """Cut the series into pieces of one length, and stack a standardised sample of the pieces."""
    lengths = np.array([len(record.values) for record in records])
    # The median is weighted by length, so that many very short series do not shorten the pieces.
    median_length = np.median(np.repeat(lengths, lengths))
    piece_length = int(np.clip(median_length, MIN_PIECE_ROWS, MAX_PIECE_ROWS))
    pieces = [
        (i, slice(start, start + piece_length))
        for i, length in enumerate(lengths)
        for start in range(0, length, piece_length)
    ]

    max_rows = int(np.clip(ENOUGH_PIECES * piece_length, *SAMPLE_CELL_RANGE))
    if records[0].times is not None and not records[0].step:  # uneven rows take several cells each
        max_rows //= STACK_CELLS_PER_STEP
    stride = ceil(len(pieces) * piece_length / max_rows)
    chosen = set(range(0, len(pieces), stride))
    # Add each column's most observed piece, so that no column is missed.
    counts = np.array([np.sum(~np.isnan(records[i].values[rows]), axis=0) for i, rows in pieces])
    chosen.update(counts.reshape(len(pieces), -1).argmax(axis=0).tolist())
    members, rows = zip(*(pieces[j] for j in sorted(chosen)), strict=True)
    stack = stack_records(
        [records[i][own] for i, own in zip(members, rows, strict=True)], piece_length
    )
    return standardise(stack, units[list(members)])


def stack_records(records: Sequence[Record], n_rows: int) -> Record:
    """Pad records to `n_rows`, and stack them. All get the arrays that any of them has."""
    if any(record.times is not None for record in records):
        records = [record.at(record.row_times) for record in records]
    names = {name for record in records for name in record.arrays}
    arrays = {}
    for name in names:
        given = [getattr(record, name) for record in records]
        for i, record in enumerate(records):
            if given[i] is None:
                given[i] = np.full(record.values.shape, PADDING[name])
        arrays[name] = stack_arrays(given, n_rows, PADDING[name])
    return replace(records[0].with_arrays(arrays), past=0)


def stack_means(means: Sequence[RecordMeans], batch: Batch) -> dict[int, ColumnMean]:
    """Stack the means of a batch's series in their units, for each column in which any has one."""
    members = [means[i] for i in batch.members]
    examples = {column: mean for member in members for column, mean in member.items()}
    n_rows = batch.stack.values.shape[1]
    stacked = {}
    for column, example in examples.items():
        zero = ColumnMean.zero(n_rows, len(example.deviations), example.transform)
        in_units = [
            member.get(column, zero).in_units(scale)
            for member, scale in zip(members, batch.scales[:, 0, column], strict=True)
        ]
        stacked[column] = ColumnMean.stack(in_units, n_rows)
    return stacked


def stack_arrays(arrays: Sequence[np.ndarray], n_rows: int, padding: float) -> np.ndarray:
    """Pad tables of several lengths, and stack them as (n_series, n_rows, n_columns)."""
    stack = np.full((len(arrays), n_rows, arrays[0][0].size), padding)
    for padded, array in zip(stack, arrays, strict=True):
        padded[: len(array)] = array.reshape(len(array), -1)
    return stack


def unstack(stack: np.ndarray, row: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return one series of a stack, without its padding and in its original shape."""
    return stack[row, : shape[0]].reshape(shape)
