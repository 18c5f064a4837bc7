"""Filling a Dask array lazily, in memory that does not grow with it. Start with `fill`."""

from .fill import fill_blockwise

__all__ = ["fill_blockwise"]
