"""Choose the adapter that can read a given type of container."""

from typing import Any

import narwhals.dependencies as libraries

from .._utils.validation import is_instance
from .containers.adapter import Adapter
from .containers.arrow_frames import ArrowAdapter
from .containers.batches import BatchAdapter
from .containers.frames import FrameAdapter
from .containers.pandas_frames import PandasAdapter
from .containers.xarrays import DataArrayAdapter
from .options import Options


def adapt(data: Any, options: Options, called: str = "X") -> Adapter:
    """Wrap a container in the adapter for its type. Its values are not loaded yet.

    `called` is the name of the argument in error messages. A type that is not recognised is
    treated as an array-like.
    """
    if options.is_batch and not is_dataset(data):
        return BatchAdapter(data, options, called)
    if is_instance(data, "pandas", "DataFrame", "Series"):
        return PandasAdapter(data, options, called)
    if is_instance(data, "xarray", "DataArray"):
        return DataArrayAdapter(data, options, called)
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return ArrowAdapter(data, options, called)
    if is_dataset(data):
        raise ValueError(
            f"{called} is a Dataset. Pass one of its variables, or {called}.to_dataframe(), or "
            "give the Dataset to fill_gaps."
        )
    if is_instance(data, "dask.dataframe", "DataFrame", "Series"):
        raise ValueError(
            f"{called} is a Dask frame. Pass {called}.compute(), or, of its numeric columns, "
            f"{called}.to_dask_array(lengths=True)."
        )
    if (
        libraries.is_into_dataframe(data)
        or libraries.is_into_series(data)
        or libraries.is_polars_lazyframe(data)
    ):
        return FrameAdapter(data, options, called)
    return Adapter(data, options, called)


def is_dataset(data: Any) -> bool:
    """Return whether `data` is an xarray Dataset."""
    return is_instance(data, "xarray", "Dataset")
