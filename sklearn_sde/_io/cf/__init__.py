"""The CF conventions of netCDF files, as xarray holds them in ``attrs`` and ``encoding``.

xarray decodes markers, packing and times when it opens a file, and moves their attributes to
``encoding``. A variable that was opened without decoding still has them in ``attrs``.
"""
