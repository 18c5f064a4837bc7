"""The adapter for Dask arrays."""

from typing import Any

import numpy as np

from .._validation import check_size, require
from .adapter import Adapter, Insertion, Options
from .values import result_type, to_floats


class DaskAdapter(Adapter):
    def __init__(self, data: Any, options: Options, called: str) -> None:
        super().__init__(data, options, called)
        self.refuse("time", "by")

    def load(self) -> tuple[Any, type]:
        return load_lazy(self.data, self.called, self.options)

    def rebuild(self, values: Any, insertion: Insertion | None, is_std: bool) -> Any:
        return values.rechunk(self.data.chunks)


def load_lazy(array: Any, called: str, options: Options) -> tuple[Any, type]:
    """Convert a Dask array block by block, or load it if the results are to be arrays."""
    known = not np.isnan(array.shape).any()
    if not options.returns_container:
        check_size((array if known else array.copy().compute_chunk_sizes()).shape, called)
        return to_floats(array.compute(), called, options)
    require(known, f"{called}.shape", array.shape, f"known; call {called}.compute_chunk_sizes()")
    meta = np.empty((0,) * array.ndim)
    return array.map_blocks(_convert, called, options, meta=meta), result_type(array.dtype)


def _convert(block: np.ndarray, called: str, options: Options) -> np.ndarray:
    return to_floats(block, called, options)[0] if block.size else np.empty(block.shape)
