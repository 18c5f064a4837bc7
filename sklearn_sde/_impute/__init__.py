"""What a fit learns, as frozen data in the user's units, and the methods that apply it.

Nothing here knows a container or an estimator. A `PanelModel` holds a `TableModel` for
each series, that a `Group` for each set of related columns, and that a `SpectrumModel`
for each column.
"""
