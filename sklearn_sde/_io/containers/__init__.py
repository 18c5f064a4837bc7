"""Adapters that give arrays, data frames and xarray objects a common interface.

`adapter` defines the interface and implements it for arrays. pandas, PyArrow, xarray and Dask
are optional dependencies, so they are imported only inside functions and their objects are
annotated as ``Any``.
"""
