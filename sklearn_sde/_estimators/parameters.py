"""The public parameters: their checks, and what they ask of the layers below."""

from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import fields
from typing import Any

import numpy as np

from .._data.record import Record
from .._impute.means import Covariates
from .._io.adapter import Axis, covariate_positions
from .._io.reading import Reading, per_place
from .._io.timestamps import is_null
from .._preprocessing.transforms import KINDS
from .._spectrum.learn import Learner
from .._utils import validation as check
from .response import Response


def check_estimator(estimator: Any) -> None:
    for name in ("sigma", "mu", "nu", "eta"):
        value, tunable = getattr(estimator, name), name in ("sigma", "mu")
        valid = check.is_number(value) and 1e-6 <= value <= 1e6
        valid = valid or (tunable and check.is_option(value, "auto"))
        check.require(valid, name, value, "from 1e-6 to 1e6" + " or 'auto'" * tunable)
    noise, tol, use_index = estimator.noise_variance, estimator.tol, estimator.use_index
    valid = noise is None or (check.is_number(noise) and 0 <= noise < np.inf)
    check.require(valid, "noise_variance", noise, "None or a finite number, at least 0")
    check.require(check.is_number(tol) and 0 < tol < np.inf, "tol", tol, "a positive number")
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
        check_response(estimator)


def check_response(estimator: Any) -> None:
    """Refuse what is no response, and the options that need the data to be cells of the field."""
    if not isinstance(estimator.response, Response):
        raise ValueError(
            f"response must be None or a Response; got a {type(estimator.response).__name__}. "
            "Pass a matrix as response=Response(shape, matrix), with the shape of the field."
        )
    for name, usual in (("outliers", None), ("method", "marginal")):
        value = getattr(estimator, name, usual)
        check.require(value == usual, name, value, f"{usual!r} with a response")


def check_imputer(imputer: Any) -> None:
    check.check_option("strategy", imputer.strategy, "auto", "univariate", "multivariate", "grid")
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
    kinds = imputer.kinds.values() if isinstance(imputer.kinds, Mapping) else [imputer.kinds]
    expected = f"None, one of {KINDS}, or a mapping from columns to these"
    check.require(
        all(check.is_option(k, *KINDS, None) for k in kinds), "kinds", imputer.kinds, expected
    )
    check.check_n_jobs(imputer.n_jobs)
    check.check_verbose(imputer.verbose)


def check_causal(imputer: Any, layout: str) -> None:
    """Refuse the options under which a later row could change a fill."""
    kinds = imputer.kinds.values() if isinstance(imputer.kinds, Mapping) else [imputer.kinds]
    for conflict, reason, remedy in [
        (
            imputer.max_gap is not None,
            "the length of a gap is known only at its end",
            "max_gap=None",
        ),
        (not imputer.extrapolate, "any gap may turn out to be the end", "extrapolate=True"),
        (not imputer.fill_unobserved, "a later row may observe a place", "fill_unobserved=True"),
        (imputer.sample_posterior, "a draw is made for all rows at once", "sample_posterior=False"),
        ("cumulative" in kinds, "a meter's gap is bounded by its next reading", "kinds=None"),
        (
            layout == "rows",
            "the rows are then records, not times",
            "layout='grid' on the estimator",
        ),
    ]:
        if conflict:
            raise ValueError(
                f"causal=True cannot look at later rows, but {reason}. "
                f"Set {remedy}, or causal=False."
            )


def learner_of(estimator: Any, consume: bool = True) -> Learner:
    """Return an estimator's fit. Without `consume`, its generator is left as it is."""
    names = [field.name for field in fields(Learner) if hasattr(estimator, field.name)]
    seed = check.draw_seed(estimator.random_state if consume else deepcopy(estimator.random_state))
    return Learner(**{name: getattr(estimator, name) for name in names}, seed=seed)


def reads_index(estimator: Any) -> bool | str:
    use_index = estimator.use_index
    return estimator.layout == "grid" and (use_index if use_index == "auto" else bool(use_index))


def levels(q: Any) -> tuple[float, ...]:
    """Return the levels of quantiles."""
    given = np.atleast_1d(q)
    valid = given.ndim == 1 and given.dtype.kind == "f" and np.all((given > 0) & (given < 1))
    check.require(bool(valid) and given.size > 0, "q", q, "numbers above 0 and below 1")
    return tuple(given.tolist())


def markers(missing_values: Any) -> tuple[Any, ...]:
    """Return the markers of gaps, but for those that always count."""
    listed = isinstance(missing_values, list | tuple | set | np.ndarray)
    given = [m for m in (missing_values if listed else [missing_values]) if not is_null(m)]
    valid = all(check.is_number(marker) or isinstance(marker, str) for marker in given)
    expected = "a number, a string, None, pd.NA or a list of these"
    check.require(valid, "missing_values", missing_values, expected)
    return tuple(given)


def bounds(
    imputer: Any, axes: Sequence[Axis], row_shape: tuple[int, ...], labels: list[Hashable]
) -> list[np.ndarray]:
    """Return both bounds as arrays that broadcast to a record, with NaN for "auto"."""
    given = {"min_value": imputer.min_value, "max_value": imputer.max_value}
    arrays, shape = [], row_shape or (1,)
    axes = axes or [Axis(None, labels)] * (len(row_shape) < 2)
    for name, value in given.items():
        if check.is_option(value, "auto"):
            arrays.append(np.array(np.nan))
            continue
        plain = np.array(list(value.values()) if isinstance(value, Mapping) else value)
        valid = plain.dtype.kind in "iuf" and not np.isnan(plain).any()
        bound = per_place(value, axes, row_shape, name) if valid and plain.ndim else plain
        sizes = zip(bound.shape, shape, strict=False)
        valid = valid and bound.ndim in (0, len(shape)) and all(n in (1, m) for n, m in sizes)
        check.require(valid, name, value, "'auto', a number, or one for each column")
        arrays.append(bound * 1.0)
    low, high = given.values()
    ordered = not np.any(arrays[0] > arrays[1])
    check.require(ordered, "min_value", low, f"at most max_value={high!r}")
    return arrays


def covariate_labels(covariates: Any) -> tuple[Hashable, ...]:
    """Return the parameter `covariates` as a tuple."""
    if covariates is None:
        return ()
    is_one = isinstance(covariates, str) or not np.iterable(covariates)
    labels = (covariates,) if is_one else tuple(covariates)
    valid = all(isinstance(label, Hashable) and not check.is_flag(label) for label in labels)
    check.require(valid, "covariates", covariates, "None, or labels or positions of columns")
    return labels


def covariates_of(reading: Reading, records: Sequence[Record], is_table: bool) -> Covariates:
    """Find the covariates among the columns of a reading."""
    source, labels = reading.source, reading.labels
    if not (named := source.options.covariates):
        return Covariates()
    check.require(is_table, "covariates", list(named), "None unless the data are a table of series")
    numeric = [c.label for c in source.covariates if c not in source.categories]
    found = covariate_positions(numeric if source.covariates else named, labels, source.called)
    expected = "only some of the numeric columns, so that others are left to explain"
    check.require(len(found) < len(labels), "covariates", list(named), expected)
    empty = [labels[i] for i in found if not any(r[:, i].n_observed for r in records)]
    for label in empty + [label for label, names in reading.categories.items() if not names]:
        raise ValueError(
            f"The covariate {label!r} has no values. Leave it out of covariates, or fit on data "
            "in which it has some."
        )
    return Covariates(tuple(found), (*(labels[i] for i in found), *reading.categories))


def kinds_by_column(
    imputer: Any, reading: Reading, part: np.ndarray, n_columns: int
) -> dict[int, str]:
    """Return the kind of each column that has one."""
    kinds = imputer.kinds
    if not kinds:
        return {}
    is_series = part.size == len(part) and not reading.is_lazy
    expected = "None for a field, for layout='rows' and for Dask data; pass a table in memory"
    check.require(is_series, "kinds", kinds, expected)
    if not isinstance(kinds, Mapping):
        return dict.fromkeys(range(n_columns), kinds)
    # A label goes before a position.
    positions = {i: i for i in range(n_columns)} | {v: i for i, v in enumerate(reading.labels)}
    expected = f"keyed by columns among {reading.labels}"
    check.require(all(label in positions for label in kinds), "kinds", kinds, expected)
    return {positions[label]: kind for label, kind in kinds.items() if kind}
