"""What the estimators share: a fitted model, the layout of its data, and their pickle."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._gp.process import GaussianProcess
from .._io.adapter import Adapter, Options, Schema
from .._io.context import Context
from .._io.reading import Reading, adapt
from .pickling import FORMAT_VERSION, from_builtins, migrated, to_builtins


@dataclass(frozen=True)
class Fitted:
    """All that a fit leaves behind. The public attributes are derived from it."""

    model: Any
    schema: Schema
    context: Context = field(default_factory=dict)

    @cached_property
    def process(self) -> GaussianProcess:
        """The prior of a model that is a single spectrum."""
        return GaussianProcess([self.model])


class GappyEstimator(BaseEstimator):
    """An estimator that takes gappy data in any container, and holds a fitted model."""

    _fitted: Fitted

    def _read_training(
        self, X: ArrayLike, errors: ArrayLike | None, times: ArrayLike | None, options: Options
    ) -> Reading:
        self.__dict__.pop("_fitted", None)  # so that a failed fit does not pass for the last one
        reading = Reading(adapt(X, options), errors, times)
        validate_data(self, _features(reading), skip_check_array=True)
        return reading

    def _publish_derived(self) -> None:
        """Set the fitted attributes that follow from the model, which old pickles may lack."""

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__(), _format_version=FORMAT_VERSION)
        if "_fitted" in state:
            state["_fitted"] = to_builtins(
                (self._fitted.model, self._fitted.schema, self._fitted.context)
            )
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version", 1)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was pickled in format {version}, and this release "
                f"reads up to format {FORMAT_VERSION}. Upgrade sklearn_sde."
            )
        super().__setstate__(migrated(state, version))
        if "_fitted" in vars(self):
            self._fitted = Fitted(*from_builtins(self._fitted))
            self._publish_derived()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")


def fitted(estimator: Any) -> Fitted:
    """Return what an estimator has learned, or raise if it is not fitted."""
    check_is_fitted(estimator)
    return estimator._fitted


def read_new(
    estimator: Any, source: Adapter, errors: ArrayLike | None, times: ArrayLike | None
) -> Reading:
    """Read data for a fitted estimator, and check that they are laid out as in its fit."""
    reading = Reading(source, errors, times)
    if not reading.row_shape and reading.source.named is None and estimator.n_features_in_ > 1:
        raise ValueError(
            f"X is one-dimensional, but the training data had {estimator.n_features_in_} "
            "columns. Reshape your data to (n_rows, n_columns)."
        )
    validate_data(estimator, _features(reading), skip_check_array=True, reset=False)
    check_row_shape(reading.values.shape, fitted(estimator).schema.row_shape)
    return reading


def check_row_shape(shape: tuple[int, ...], trained: tuple[int, ...]) -> None:
    if [n for n in shape[1:] if n > 1] != [n for n in trained if n > 1]:
        raise ValueError(
            f"X has shape {shape}, but the training data had shape {trained} after "
            "axis 0. Only axis 0 may differ; fit again."
        )


def _features(reading: Reading) -> Any:
    """Return something from which scikit-learn can count and name the features."""
    named = reading.source.named
    return np.empty((0, *(reading.row_shape or (1,)))) if named is None else named
