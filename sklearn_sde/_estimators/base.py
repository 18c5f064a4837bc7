"""The base class of the estimators: their fitted state, input validation and pickling."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._gp.process import GaussianProcess
from .._gp.spectrum import SpectrumModel
from .._impute.pipeline import Imputation
from .._io.containers.adapter import Adapter
from .._io.context import Context
from .._io.dispatch import adapt
from .._io.options import Options, Schema
from .._io.reading import ParsedInput
from .migrations import migrate
from .pickling import FORMAT_VERSION, from_builtins, to_builtins

Model = TypeVar("Model", SpectrumModel, Imputation)


@dataclass(frozen=True)
class Fitted(Generic[Model]):
    """The private state of a fitted estimator, which its methods work from.

    Attributes
    ----------
    model : SpectrumModel or Imputation
        An `Imputation` for the imputer, and a single spectrum for the other estimators.
    schema : Schema
        The layout of the training data, which new data must match.
    context : Context
        The last rows of each series. Only the imputer keeps any.
    """

    model: Model
    schema: Schema
    context: Context = field(default_factory=dict)

    @cached_property
    def process(self: "Fitted[SpectrumModel]") -> GaussianProcess:
        """The Gaussian process with the fitted spectrum. Not available for the imputer."""
        return GaussianProcess([self.model.with_doubtful_noise()])


class GappyEstimator(BaseEstimator):
    """Base class of the estimators, which accept data with gaps in any supported container.

    Their pickles hold the fitted state as arrays and builtins, with a format version, so that
    they do not depend on private classes.
    """

    _fitted: Fitted[Any]
    # With metadata routing, a pipeline's score always offers weights, and some step must know them.
    __metadata_request__score: ClassVar[dict[str, None]] = {"sample_weight": None}

    def _parse_training_data(
        self, X: ArrayLike, errors: ArrayLike | None, times: ArrayLike | None, options: Options
    ) -> ParsedInput:
        """Discard any earlier fit, parse X, and set `n_features_in_` and `feature_names_in_`."""
        # If this fit fails, the estimator must not appear to be fitted.
        self.__dict__.pop("_fitted", None)
        parsed = ParsedInput(adapt(X, options), errors, times)
        validate_data(self, _feature_stand_in(parsed), skip_check_array=True)
        return parsed

    def _set_derived_attributes(self) -> None:
        """Set the fitted attributes that follow from the model, which old pickles may lack."""

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__(), _format_version=FORMAT_VERSION)
        if "_fitted" in state:
            parts = (self._fitted.model, self._fitted.schema, self._fitted.context)
            state["_fitted"] = to_builtins(parts)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version", 1)  # format 1 stores no version
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was pickled in format {version}, and this release "
                f"reads up to format {FORMAT_VERSION}. Upgrade sklearn_sde."
            )
        super().__setstate__(migrate(state, version))
        if "_fitted" in vars(self):
            self._fitted = Fitted(*from_builtins(self._fitted))
            self._set_derived_attributes()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")


def fitted(estimator: GappyEstimator) -> Fitted[Any]:
    """Return an estimator's fitted state, or raise `NotFittedError`."""
    check_is_fitted(estimator)
    return estimator._fitted


def counts_in_seconds(estimator: GappyEstimator) -> bool:
    """Return whether the fitted spectrum of a series or field is in Hz along axis 0."""
    schema = fitted(estimator).schema
    # A step is a pair (clock, count). The clock "unit" means that the times are just numbers.
    step_is_duration = schema.step is not None and schema.step[0] != "unit"
    # On a regular grid, the parameter `spacing` replaces the time step and its unit.
    return step_is_duration and (estimator.spacing is None or schema.uneven)


def parse_new_data(
    estimator: GappyEstimator, source: Adapter, errors: ArrayLike | None, times: ArrayLike | None
) -> ParsedInput:
    """Parse data for a fitted estimator, and check their features and shape against its fit."""
    parsed = ParsedInput(source, errors, times)
    if (
        not parsed.row_shape
        and parsed.source.feature_frame is None
        and estimator.n_features_in_ > 1
    ):
        raise ValueError(
            f"X is one-dimensional, but the training data had {estimator.n_features_in_} "
            "columns. Reshape your data to (n_rows, n_columns)."
        )
    validate_data(estimator, _feature_stand_in(parsed), skip_check_array=True, reset=False)
    check_row_shape(parsed.values.shape, fitted(estimator).schema.row_shape)
    return parsed


def set_features(
    estimator: GappyEstimator, parsed: ParsedInput, row_shape: tuple[int, ...]
) -> None:
    """Set `n_features_in_`, and `feature_names_in_` if scikit-learn takes the columns' names."""
    with suppress(TypeError, ValueError):  # it refuses names of mixed types, and repeated ones
        validate_data(estimator, _feature_stand_in(parsed), skip_check_array=True)
    if parsed.source.feature_frame is None or not hasattr(estimator, "n_features_in_"):
        estimator.n_features_in_ = count_features(row_shape)


def check_row_shape(shape: tuple[int, ...], training_row_shape: tuple[int, ...]) -> None:
    """Raise unless `shape` after axis 0 is that of the training data, ignoring axes of length 1."""
    if squeeze_shape(shape[1:]) != squeeze_shape(training_row_shape):
        raise ValueError(
            f"X has shape {shape}, but the training data had shape {training_row_shape} after "
            "axis 0. Only axis 0 may differ; fit again."
        )


def squeeze_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a shape without its axes of length 1."""
    return tuple(length for length in shape if length > 1)


def count_features(row_shape: tuple[int, ...]) -> int:
    """Return `n_features_in_` for data with this shape after axis 0; a series has one feature."""
    return row_shape[0] if row_shape else 1


def _feature_stand_in(parsed: ParsedInput) -> Any:
    """Return a frame, or an array without rows, from which scikit-learn reads the features."""
    if parsed.source.feature_frame is not None:
        return parsed.source.feature_frame
    return np.empty((0, count_features(parsed.row_shape), *parsed.row_shape[1:]))
