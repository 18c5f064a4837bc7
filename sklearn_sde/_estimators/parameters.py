"""Validation of the estimators' public parameters, and their conversion to internal types."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.record import Record
from .._impute.means import Covariates
from .._io.alignment import align_to_row
from .._io.cells import is_null
from .._io.containers.column_roles import covariate_positions
from .._io.limits import check_censored
from .._io.options import Axis
from .._io.reading import ParsedInput
from .._preprocessing.kinds import KINDS
from .._spectrum.learn import Learner
from .._utils import validation as check
from .response import Response

if TYPE_CHECKING:
    from .imputer import GaussianFieldImputer
    from .linear_sde import LinearSDE
    from .spectral_density import SpectralDensityEstimator


def check_estimator(estimator: SpectralDensityEstimator) -> None:
    """Validate the parameters of a `SpectralDensityEstimator` that do not depend on the data."""
    _check_prior_scale("sigma", estimator.sigma, allow_auto=True)
    _check_prior_scale("mu", estimator.mu, allow_auto=True)
    _check_prior_scale("nu", estimator.nu, allow_auto=False)
    _check_prior_scale("eta", estimator.eta, allow_auto=False)

    noise = estimator.noise_variance
    valid = noise is None or (check.is_number(noise) and 0 <= noise < np.inf)
    check.require(valid, "noise_variance", noise, "None or a finite number, at least 0")

    tol = estimator.tol
    check.require(check.is_number(tol) and 0 < tol < np.inf, "tol", tol, "a positive number")

    use_index = estimator.use_index
    valid = check.is_flag(use_index) or check.is_option(use_index, "auto")
    check.require(valid, "use_index", use_index, "'auto', True or False")

    check.check_flag("lines", estimator.lines)
    check.check_option("baseline", estimator.baseline, "auto", None)
    check.check_option("trend", estimator.trend, "auto", None)
    check.check_flag("center", estimator.center)
    check.check_option("layout", estimator.layout, "grid", "rows")
    check.check_option("solver", estimator.solver, "auto", "dense", "iterative")
    check.check_option("method", estimator.method, "marginal", "joint")
    check.check_option("derivative", estimator.derivative, "finite_difference", "fourier")
    check.check_option("outliers", estimator.outliers, "ignore", None)
    check.check_count("max_iter", estimator.max_iter, 1)
    check.check_verbose(estimator.verbose)
    if estimator.response is not None:
        checked_response(estimator)


def _check_prior_scale(name: str, value: Any, allow_auto: bool) -> None:
    """Validate one of the scales of the priors on the spectrum."""
    valid = check.is_number(value) and 1e-6 <= value <= 1e6
    expected = "from 1e-6 to 1e6"
    if allow_auto:
        valid = valid or check.is_option(value, "auto")
        expected += " or 'auto'"
    check.require(valid, name, value, expected)


def checked_response(estimator: SpectralDensityEstimator | LinearSDE) -> Response:
    """Return the estimator's `Response`, after checking that the other parameters allow one.

    The outlier search and ``method="joint"`` need the data to be cells of the field.
    """
    if not isinstance(estimator.response, Response):
        raise ValueError(
            f"response must be None or a Response; got a {type(estimator.response).__name__}. "
            "Pass a matrix as response=Response(shape, matrix), with the shape of the field."
        )
    for name, required in (("outliers", None), ("method", "marginal")):
        value = getattr(estimator, name, required)  # a LinearSDE has neither parameter
        check.require(value == required, name, value, f"{required!r} with a response")
    return estimator.response


def check_imputer(imputer: GaussianFieldImputer) -> None:
    """Validate the imputer's options and flags. The others are validated as they are converted."""
    check.check_option(
        "strategy", imputer.strategy, "auto", "univariate", "multivariate", "grid", "batch"
    )
    check_censored(imputer.censored)
    check.check_option("power", imputer.power, "auto", "log", None)
    for name in (
        "extrapolate",
        "fill_unobserved",
        "sample_posterior",
        "add_indicator",
        "causal",
        "context",
    ):
        check.check_flag(name, getattr(imputer, name))
    check.check_option("outliers", imputer.outliers, "ignore", "replace", None)
    valid = all(check.is_option(kind, *KINDS, None) for kind in _listed_kinds(imputer.kinds))
    expected = f"None, one of {KINDS}, or a mapping from columns to these"
    check.require(valid, "kinds", imputer.kinds, expected)
    check.check_n_jobs(imputer.n_jobs)
    check.check_verbose(imputer.verbose)


def _listed_kinds(kinds: Any) -> list[Any]:
    """Return the values of the parameter `kinds`, whether it is a mapping or a single value."""
    return list(kinds.values()) if isinstance(kinds, Mapping) else [kinds]


def check_causal(imputer: GaussianFieldImputer, layout: str) -> None:
    """Reject the parameters under which a later row could change a causal fill.

    `layout` is the parameter of the imputer's estimator.
    """

    def conflict(reason: str, remedy: str) -> ValueError:
        return ValueError(
            f"causal=True cannot look at later rows, but {reason}. Set {remedy}, or causal=False."
        )

    if imputer.max_gap is not None:
        raise conflict("the length of a gap is known only at its end", "max_gap=None")
    if not imputer.extrapolate:
        raise conflict("any gap may turn out to be the end", "extrapolate=True")
    if not imputer.fill_unobserved:
        raise conflict("a later row may observe a place", "fill_unobserved=True")
    if imputer.sample_posterior:
        raise conflict("a draw is made for all rows at once", "sample_posterior=False")
    if "cumulative" in _listed_kinds(imputer.kinds):
        raise conflict("a meter's gap is bounded by its next observation", "kinds=None")
    if layout == "rows":
        raise conflict("the rows are then records, not times", "layout='grid' on the estimator")


def make_learner(estimator: SpectralDensityEstimator, advance_random_state: bool = True) -> Learner:
    """Return a `Learner` with the estimator's parameters, and a seed from its `random_state`.

    With ``advance_random_state=False`` the seed is drawn from a copy, so that a generator that
    the user supplied keeps its state.
    """
    # Pass on each parameter for which `Learner` has a field of the same name.
    names = [field.name for field in fields(Learner) if hasattr(estimator, field.name)]
    random_state = estimator.random_state
    if not advance_random_state:
        random_state = deepcopy(random_state)
    seed = check.draw_seed(random_state)
    return Learner(**{name: getattr(estimator, name) for name in names}, seed=seed)


def effective_use_index(estimator: SpectralDensityEstimator | LinearSDE) -> bool | str:
    """Return `use_index`, or False with ``layout="rows"``, where the index does not hold times."""
    if estimator.layout != "grid":
        return False
    if estimator.use_index == "auto":
        return "auto"
    return bool(estimator.use_index)


def quantile_levels(q: ArrayLike) -> tuple[float, ...]:
    """Validate the probabilities `q`, and return them as a tuple."""
    levels = np.atleast_1d(q)
    is_float_vector = levels.ndim == 1 and levels.size > 0 and levels.dtype.kind == "f"
    valid = is_float_vector and np.all((levels > 0) & (levels < 1))
    check.require(valid, "q", q, "numbers above 0 and below 1")
    return tuple(levels.tolist())


def missing_markers(missing_values: Any) -> tuple[float | str, ...]:
    """Return the markers in `missing_values`, without nulls such as NaN, which always count."""
    is_collection = isinstance(missing_values, list | tuple | set | np.ndarray)
    given = missing_values if is_collection else [missing_values]
    markers = tuple(marker for marker in given if not is_null(marker))
    valid = all(check.is_number(marker) or isinstance(marker, str) for marker in markers)
    expected = "a number, a string, None, pd.NA or a list of these"
    check.require(valid, "missing_values", missing_values, expected)
    return markers


def value_bounds(
    imputer: GaussianFieldImputer,
    axes: Sequence[Axis],
    row_shape: tuple[int, ...],
    labels: list[Hashable],
) -> tuple[np.ndarray, np.ndarray]:
    """Validate `min_value` and `max_value`, and align them with the data.

    Parameters
    ----------
    imputer : GaussianFieldImputer
        Supplies both parameters.
    axes : sequence of Axis
        The labelled axes of the data after time; empty if the container has no labels.
    row_shape : tuple of int
        The shape of the data after axis 0.
    labels : list
        The column labels, by which a mapping is matched if there are no `axes`.

    Returns
    -------
    low, high : ndarray
        Both broadcast to a record. NaN stands for "auto".
    """
    if not axes and len(row_shape) < 2:
        axes = [Axis(None, labels)]
    low = _aligned_bound("min_value", imputer.min_value, axes, row_shape)
    high = _aligned_bound("max_value", imputer.max_value, axes, row_shape)
    expected = f"at most max_value={imputer.max_value!r}"
    check.require(not np.any(low > high), "min_value", imputer.min_value, expected)
    return low, high


def _aligned_bound(
    name: str, value: Any, axes: Sequence[Axis], row_shape: tuple[int, ...]
) -> np.ndarray:
    """Return one bound as floats that broadcast to a row, with NaN for "auto"."""
    if check.is_option(value, "auto"):
        return np.array(np.nan)
    expected = "'auto', a number, or one for each column"
    bound = np.array(list(value.values()) if isinstance(value, Mapping) else value)
    is_numeric = bound.dtype.kind in "iuf" and not np.isnan(bound).any()
    check.require(is_numeric, name, value, expected)
    if bound.ndim > 0:
        bound = align_to_row(value, axes, row_shape, name)

    shape = row_shape if row_shape else (1,)  # a series counts as one column
    broadcasts = bound.ndim in (0, len(shape)) and all(
        given in (1, needed) for given, needed in zip(bound.shape, shape, strict=False)
    )
    check.require(broadcasts, name, value, expected)
    return bound * 1.0  # integers become floats, and floats keep their precision


def covariate_labels(covariates: Any) -> tuple[Hashable, ...]:
    """Validate the parameter `covariates`, and return it as a tuple of labels or positions."""
    if covariates is None:
        return ()
    is_single = isinstance(covariates, str) or not np.iterable(covariates)
    labels = (covariates,) if is_single else tuple(covariates)
    valid = all(isinstance(label, Hashable) and not check.is_flag(label) for label in labels)
    check.require(valid, "covariates", covariates, "None, or labels or positions of columns")
    return labels


def find_covariates(parsed: ParsedInput, records: Sequence[Record], is_table: bool) -> Covariates:
    """Locate the covariates among the columns of the input, and check that they can be used.

    Each must have some values, and at least one numeric column must be left for them to explain.
    `records` are those to be fitted, and `is_table` tells whether their columns are series.
    """
    source = parsed.source
    requested = source.options.covariates
    if not requested:
        return Covariates()
    expected = "None unless the data are a table of series"
    check.require(is_table, "covariates", list(requested), expected)

    # For a data frame, `source.covariates` holds the columns that were requested. The categorical
    # ones are not among its values, and so have no position.
    numeric: Sequence[Hashable] = requested
    if source.covariates:
        numeric = [column.label for column in source.covariates if column not in source.categories]
    labels = parsed.labels
    positions = covariate_positions(numeric, labels, source.input_name)
    expected = "only some of the numeric columns, so that others are left to explain"
    check.require(len(positions) < len(labels), "covariates", list(requested), expected)

    empty = [labels[i] for i in positions if not any(record[:, i].n_observed for record in records)]
    empty += [label for label, categories in parsed.categories.items() if not categories]
    if empty:
        raise ValueError(
            f"The covariate {empty[0]!r} has no values. Leave it out of covariates, or fit on data "
            "in which it has some."
        )
    names = (*(labels[i] for i in positions), *parsed.categories)
    return Covariates(tuple(positions), names)


def kinds_by_column(
    kinds: str | Mapping[Hashable, str | None] | None,
    parsed: ParsedInput,
    column: np.ndarray,
    n_columns: int,
) -> dict[int, str]:
    """Convert the parameter `kinds` to a dict from column positions to kinds.

    `column` holds the values of any one column, whose shape shows whether the columns are series.
    """
    if not kinds:
        return {}
    is_series_in_memory = column.size == len(column) and not parsed.is_lazy
    expected = "None for a field, for layout='rows' and for Dask data; pass a table in memory"
    check.require(is_series_in_memory, "kinds", kinds, expected)
    if not isinstance(kinds, Mapping):
        return dict.fromkeys(range(n_columns), kinds)

    # A key may be a position or a label. If it could be either, it is a label.
    positions: dict[Hashable, int] = {i: i for i in range(n_columns)}
    positions.update({label: i for i, label in enumerate(parsed.labels)})
    expected = f"keyed by columns among {parsed.labels}"
    check.require(all(key in positions for key in kinds), "kinds", kinds, expected)
    return {positions[key]: kind for key, kind in kinds.items() if kind is not None}
