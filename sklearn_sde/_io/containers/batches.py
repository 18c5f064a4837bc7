"""The adapter for a batch of samples, which it presents as one long table."""

from typing import Any

import numpy as np

from ..._utils.validation import is_instance, is_integer, is_option, require
from .adapter import Adapter, Content, Insertion, SeriesKeys
from .conversion import limit_sides, to_floats


class BatchAdapter(Adapter):
    """Adapter for ``strategy="batch"``. Each sample is a series, and its key is its position.

    The batch is an array of shape (n_samples, n_times, n_features) or (n_samples, n_times), or a
    list of samples of any length. With ``time=2`` the features come before the times.
    """

    by = ("sample",)

    def _inspect(self) -> None:
        self._check_names_no_label("by")
        self._is_list = isinstance(self.data, list | tuple)
        time = self.options.time
        dims = list(getattr(self.data, "dims", ()))
        if isinstance(time, str) and time in dims:
            time = dims.index(time)
        elif is_option(time, "auto") and "time" in dims[1:]:
            time = dims.index("time")
        is_valid = is_option(time, "auto", None) or (is_integer(time) and time in (1, 2))
        require(is_valid, "time", self.options.time, "1, 2 or 'auto' with strategy='batch'")
        self._time_is_last = time == 2

        self._rows, self._lengths = self._as_rows(self.data, self.input_name)
        n_samples = len(self._lengths)
        self.keys = SeriesKeys(
            np.arange(n_samples).repeat(self._lengths), [(i,) for i in range(n_samples)]
        )

    def load(self) -> np.ndarray:
        return to_floats(self._rows, self.input_name, self.options)

    def load_limit_sides(self) -> np.ndarray | None:
        return limit_sides(self._rows, self.options)

    @property
    def dtype(self) -> type:
        return np.float32 if self._rows.dtype == np.float32 else np.float64

    def rows_of(self, errors: Any) -> Any:
        """Lay out standard errors like the rows, if they are given for each sample."""
        is_ragged = isinstance(errors, list | tuple) and len(errors) > 0 and np.ndim(errors[0]) > 0
        if not is_ragged and np.ndim(errors) <= self._rows.ndim - 1:
            return errors  # one for all, or one for each feature
        return self._as_rows(errors, "errors")[0]

    def to_output(self, values: np.ndarray) -> Any:
        if self._is_list:
            samples = np.split(values, np.cumsum(self._lengths)[:-1])
            return [sample.T if self._time_is_last else sample for sample in samples]
        batch = values.reshape(len(self._lengths), -1, *values.shape[1:])
        return np.ascontiguousarray(batch.swapaxes(1, 2)) if self._time_is_last else batch

    def rebuild(self, values: Any, insertion: Insertion | None, content: Content) -> Any:
        output = self.to_output(values)
        if self._is_list:
            return list(map(_with_labels_of, self.data, output))
        return _with_labels_of(self.data, output)

    def _as_rows(self, batch: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of all samples one after the other, and the length of each sample."""
        if isinstance(batch, list | tuple):
            samples = [np.asanyarray(sample) for sample in batch]
        else:
            array = np.asanyarray(batch)
            samples = list(array) if array.ndim else []
        shapes = {sample.shape for sample in samples}
        if self._time_is_last:
            samples = [sample.T for sample in samples]
        allowed_ndims = (2,) if self._time_is_last else (1, 2)
        is_batch = len({sample.shape[1:] for sample in samples}) == 1 and all(
            len(shape) in allowed_ndims and 0 not in shape for shape in shapes
        )
        if not is_batch:
            expected = (
                "(n_features, n_times)"
                if self._time_is_last
                else "(n_times, n_features) or (n_times,)"
            )
            raise ValueError(
                f"With strategy='batch', each {name}[i] must have the shape {expected}, with the "
                f"same features and at least one time; got the shapes {sorted(shapes)[:4]}. For a "
                "single sample, pass a list that holds it."
            )
        is_masked = any(np.ma.isMaskedArray(sample) for sample in samples)
        rows = np.ma.concatenate(samples) if is_masked else np.concatenate(samples)
        return rows, np.array([len(sample) for sample in samples])


def _with_labels_of(template: Any, values: np.ndarray) -> Any:
    """Give new values the labels or the mask of a sample, or of a whole batch."""
    if is_instance(template, "pandas", "DataFrame"):
        return type(template)(values, template.index, template.columns)
    if is_instance(template, "pandas", "Series"):
        return type(template)(values, template.index, name=template.name)
    if is_instance(template, "xarray", "DataArray"):
        return template.copy(data=values).drop_encoding()
    return np.ma.masked_invalid(values) if np.ma.isMaskedArray(template) else values
