"""Conversion of the user's data to records, and of results back to the user's container.

A *container* is whatever the user passes as ``X``: an array, a data frame or an xarray object.
A *record* is the array of one series or field, with time on axis 0, that the models work on.

1. An adapter from `containers` finds the values, timestamps and series keys in the container.
2. `time` parses the timestamps and finds the regular grid on which they lie, if there is one.
3. `rows` splits the rows into series and assigns each row a position in its series' record.
4. `reading` runs these steps, builds the records, and returns results in the container's order.

`context` keeps the latest rows of each series for later batches, and `data_warnings` checks for
common mistakes in the preparation of the data.
"""
