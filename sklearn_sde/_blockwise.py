"""Filling a Dask array lazily, in memory that does not grow with its length."""

from copy import copy
from math import prod
from typing import Any

import numpy as np
from sklearn.base import clone

from ._containers import to_floats
from ._gaps import gap_limit
from ._imputer import GaussianFieldImputer
from ._validation import check_size, require

SAMPLE_CELLS = 2**19  # read to learn the model
BLOCK_CELLS = 2**22  # filled at once, at most, unless the overlap needs more
FEWEST_ROWS = 64  # in one window of the sample
MAX_WINDOWS = 8
FORGOTTEN = 0.05  # the correlation that defines the correlation length


def fill_blockwise(imputer: GaussianFieldImputer, array: Any, return_std: bool) -> list[Any]:
    """Fit on a sample now. Return the lazy fill, and its standard deviation if asked."""
    import dask.array as da

    expected = "False for Dask data, since the draws of two blocks would not join"
    require(not imputer.sample_posterior, "sample_posterior", True, expected)
    known = not np.isnan(array.shape).any()
    require(known, "data.shape", array.shape, "known; call data.compute_chunk_sizes()")
    check_size((min(FEWEST_ROWS, len(array)), *array.shape[1:]), "The smallest block of data")
    limit = gap_limit(imputer.max_gap, None)
    independent = imputer._template().layout == "rows"

    sample, window = _sample(array, imputer.missing_values)
    fitted = clone(imputer).fit(sample)
    overlap = 0
    if not independent and window < len(array):
        # A block must also see enough of a gap to tell whether it is too long.
        overlap = min(max(_overlap(fitted, window), (limit or 0) + 1), len(array))
    rows = min(max(array.chunks[0]), BLOCK_CELLS // prod(array.shape[1:]))
    rows = len(array) if window == len(array) else max(rows, 4 * overlap, 1)

    # The end of a block is not the end of the record, so the ends are masked afterwards.
    interior = copy(fitted).set_params(extrapolate=imputer.extrapolate or not independent)
    dtype = np.float32 if array.dtype == np.float32 else np.float64
    blocks = array.rechunk((rows, *array.shape[1:]))[..., None]
    blocks = da.overlap.overlap(blocks, {0: overlap}, boundary="none")
    chunks = (*blocks.chunks[:-1], (1 + return_std,))
    stacked = blocks.map_blocks(
        _fill_block, interior, return_std, chunks=chunks, meta=np.empty((0,) * blocks.ndim, dtype)
    )
    stacked = da.overlap.trim_internal(stacked, {0: overlap}, boundary="none")
    results = [stacked[..., i].rechunk(array.chunks) for i in range(1 + return_std)]
    if not imputer.extrapolate and not independent:
        inside = _between_observations(array, imputer.missing_values)
        results = [da.where(inside, result, dtype(np.nan)) for result in results]
    return results


def _fill_block(block: np.ndarray, imputer: GaussianFieldImputer, return_std: bool) -> np.ndarray:
    result: Any = imputer.impute(block[..., 0], return_std)
    return np.stack(result if return_std else [result], axis=-1)


def _sample(array: Any, missing_values: Any) -> tuple[np.ndarray, int]:
    """Return evenly spread windows as one record, and the rows in each window."""
    budget = max(SAMPLE_CELLS // prod(array.shape[1:]), FEWEST_ROWS)
    count = 1 if budget >= len(array) else int(np.clip(budget // 2048, 1, MAX_WINDOWS))
    window = min(budget // count, len(array))
    # A gap between two windows lets the level and the phase of each cycle change.
    spacer = np.full((min(window // 4, 4096), *array.shape[1:]), np.nan)
    pieces = []
    for part in range(count):
        best = spacer[:0]
        # Look elsewhere in this part of the record if its middle is mostly missing.
        for place in (0.5, 0, 1, 0.25, 0.75):
            start = int(part * len(array) / count + place * (len(array) / count - window))
            values = to_floats(array[start : start + window].compute(), "data", missing_values)[0]
            best = max(values, best, key=_information)
            if window == len(array) or _information(best) > (best[0].size, best.size // 2):
                break
        pieces += [spacer, best]
    return np.concatenate(pieces[1:]), window


def _information(values: np.ndarray) -> tuple[int, int]:
    """Count the places at which a window's values vary in time, then its observed cells."""
    if not len(values):
        return -1, 0
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    return int(varies.sum()), int(np.sum(~np.isnan(values)))


def _overlap(imputer: GaussianFieldImputer, window: int) -> int:
    """Return twice the longest fitted correlation length in time, in rows."""
    length = 8
    for estimator in filter(None, imputer.estimators_):
        model = estimator._model()
        kernel = np.abs(model.grid.kernel(model.spectrum - model.noise))
        by_lag = kernel.reshape(len(kernel), -1).max(axis=1)[: len(kernel) // 2 + 1]
        length = max(length, np.flatnonzero(by_lag >= FORGOTTEN * by_lag[0])[-1])
    return int(min(2 * length, window))


def _between_observations(array: Any, missing_values: Any) -> Any:
    """Lazily mark the cells from the first to the last observed one along axis 0."""
    import dask.array as da

    observed = array.map_blocks(
        lambda block: ~np.isnan(to_floats(block, "data", missing_values)[0]),
        meta=np.empty((0,) * array.ndim, bool),
    )
    time = da.arange(len(array), chunks=array.chunks[:1])[(..., *[None] * (array.ndim - 1))]
    first = da.where(observed, time, len(array)).min(axis=0)
    last = da.where(observed, time, -1).max(axis=0)
    return (time >= first) & (time <= last)
