"""One model for many short series, each standardised by its level and scale.

The series are padded to one length and stacked, as an array (n_series, n_rows, n_columns) of
independent records. The *units* of a series are an array of shape (2, n_columns) that holds the
level and the scale of each column.
"""
