"""Fill a Dask array lazily, in an amount of memory that does not grow with its size.

The model is fitted to a sample of the array (`sampling`). Its correlation length decides how the
array is cut (`plan`) into overlapping windows (`windows`), which are filled independently
(`fill`). A long record is cut along time only. A large field is cut in space too, into *tiles*,
and holes too large for a tile are filled with the help of a subsampled copy (`overview`).
"""

from .fill import LazyFilling

__all__ = ["LazyFilling"]
