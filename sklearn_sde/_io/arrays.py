"""The adapter for lists, NumPy arrays, and arrays on disk such as netCDF variables."""

from typing import Any

import numpy as np

from .._validation import check_size
from .adapter import Adapter, Insertion, Options, is_instance
from .values import to_floats


class ArrayAdapter(Adapter):
    def __init__(self, data: Any, options: Options, called: str) -> None:
        super().__init__(data, options, called)
        self.refuse("time", "by")
        check_size(getattr(data, "shape", ()), called)
        if is_instance(data, "netCDF4", "Variable"):
            self.data = data[...]  # NumPy's own conversion would drop the mask

    def load(self) -> tuple[Any, type]:
        return to_floats(self.data, self.called, self.options)

    def rebuild(self, values: Any, insertion: Insertion | None, is_std: bool) -> Any:
        return np.ma.masked_invalid(values) if np.ma.isMaskedArray(self.data) else values
