"""Pickles of every format. They hold arrays and builtins, and so name no private class.

An old state is migrated dict to dict, one format at a time. Only the present one becomes objects.
"""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from .._gp.kernel import Coherence, Factors
from .._gp.spectrum import Geometry, Report, SpectrumModel
from .._gp.trend import Trend
from .._impute.column import Column
from .._impute.group import Group
from .._impute.means import Means
from .._impute.panel import PanelModel, Pool
from .._impute.pipeline import Imputation
from .._impute.table import TableModel
from .._io.adapter import Axis, Schema
from .._io.context import Past
from .._io.timestamps import Stamps
from .._mean.climatology import Climatology, Patterns, Spread
from .._mean.covariates import Design
from .._mean.regression import Regression
from .._preprocessing.outliers import Outliers, SpikeFinder, Yardstick
from .._preprocessing.transforms import Angle, Limits, Meter, Warp
from .._uncertainty.volatility import Volatility

FORMAT_VERSION = 3  # see "Pickles" in CONTRIBUTING.md

# These names are part of the format; those of the classes are not.
_CLASSES: dict[str, Any] = {
    "angle": Angle,
    "axis": Axis,
    "coherence": Coherence,
    "column": Column,
    "design": Design,
    "factors": Factors,
    "geometry": Geometry,
    "group": Group,
    "imputation": Imputation,
    "limits": Limits,
    "means": Means,
    "meter": Meter,
    "outliers": Outliers,
    "panel": PanelModel,
    "past": Past,
    "patterns": Patterns,
    "climatology": Climatology,
    "pool": Pool,
    "regression": Regression,
    "report": Report,
    "schema": Schema,
    "spectrum": SpectrumModel,
    "volatility": Volatility,
    "spikes": SpikeFinder,
    "spread": Spread,
    "stamps": Stamps,
    "table": TableModel,
    "trend": Trend,
    "warp": Warp,
    "yardstick": Yardstick,
}
_NAMES = {cls: name for name, cls in _CLASSES.items()}
_TAG = "__model__"

# The values of later parameters under which the estimators of format 1 do as they did.
_ESTIMATOR_1: dict[str, Any] = {"outliers": None, "baseline": None, "response": None}
_IMPUTER_1: dict[str, Any] = {
    "time": None,
    "by": None,
    "fill_unobserved": True,
    "outliers": None,
    "kinds": None,
    "causal": False,
    "context": False,
}
_RENAMED_2 = {"spells": "volatility", "places": "climatology"}  # both tags and fields


def migrated(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return an estimator's state in the present format."""
    if version < 2:
        state = _imputer_from_1(state) if "strategy" in state else _estimator_from_1(state)
    return _state_from_2(state) if version < 3 else state


def to_builtins(value: Any) -> Any:
    if type(value) in _NAMES:
        names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
        return {_TAG: _NAMES[type(value)]} | {n: to_builtins(getattr(value, n)) for n in names}
    return _map(to_builtins, value)


def from_builtins(value: Any) -> Any:
    value = _map(from_builtins, value)
    if isinstance(value, dict) and _TAG in value:
        return _CLASSES[value.pop(_TAG)](**value)
    return value


def _map(function: Any, value: Any) -> Any:
    if type(value) is dict:
        return {key: function(item) for key, item in value.items()}
    return type(value)(map(function, value)) if type(value) in (tuple, list) else value


def _state_from_2(state: dict[str, Any]) -> dict[str, Any]:
    if "terms" in state:  # which only a LinearSDE has
        state["forcing"] = 0
        if "coef_" in state:
            state["forcing_coef_"] = {(0,) * len(min(state["coef_"])): 1.0}
    else:
        state["covariates" if "strategy" in state else "trend"] = None
    if "_fitted" in state:
        schema = state["_fitted"][1]
        ticks_per_row = schema["step"][1] if schema.get("uneven") else 1
        state["_fitted"] = _from_2(state["_fitted"], ticks_per_row)
    return state


def _from_2(value: Any, ticks_per_row: float) -> Any:
    value = _map(lambda item: _from_2(item, ticks_per_row), value)
    if not isinstance(value, dict) or _TAG not in value:
        return value
    finder = value["finders"][0] if value[_TAG] == "outliers" else None
    while finder:  # the search for spikes counted rows
        finder["usual_step"] *= ticks_per_row
        finder = finder["plain"]
    names = _RENAMED_2 | {"coherence": "relation"}
    tag = _RENAMED_2.get(value[_TAG], value[_TAG])
    return {names.get(name, name): item for name, item in value.items()} | {_TAG: tag}


def _estimator_from_1(old: dict[str, Any]) -> dict[str, Any]:
    """Version 0.1 kept the model in the estimator's attributes."""
    state = _ESTIMATOR_1 | _public(old)
    if "psd_" not in old:
        return state

    def taken(pattern: str, names: str) -> dict[str, Any]:
        return {name: old[pattern.format(name)] for name in names.split()}

    report = taken("{}_", "tau delta log_psd_std line_frequencies sigma mu n_iter converged")
    model = _tagged(
        "spectrum",
        geometry=_tagged("geometry", **taken("_{}", "window stacked periodic spacing")),
        report=_tagged("report", **report, **taken("_{}", "solves_converged")),
        **taken("{}", "center solver"),
        **taken("{}_", "psd noise_variance mean"),
        **taken("_{}", "grid_shape scale constant n_observed degrees_of_freedom seed"),
    )
    return state | {"_fitted": (model, _tagged("schema", **taken("_{}", "row_shape step")))}


def _imputer_from_1(old: dict[str, Any]) -> dict[str, Any]:
    state = _IMPUTER_1 | _public(old)
    if "groups_" not in old:
        return state

    def column(i: int) -> dict[str, Any]:
        spectrum = to_builtins(old["estimators_"][i]._fitted.model)
        return _tagged("column", spectrum=spectrum, warp=_listed("warp", old["_warps"][i]))

    groups = tuple(
        _tagged(
            "group",
            positions=tuple(members),
            columns=tuple(map(column, members)),
            coherence=_listed("coherence", old["_coherences"].get(members[0])),
        )
        for members in old["groups_"]
    )
    is_grid, shape = old["strategy_"] == "grid", old["_row_shape"]
    channels, n_columns = () if is_grid or not shape else (-1,), len(old["estimators_"])
    table = _tagged("table", groups=groups, n_columns=n_columns, channels=channels, is_grid=is_grid)
    # Which places were never observed was not kept, so new data alone tell that.
    panel, unobserved = _tagged("panel", own={}, others=table), np.ones(shape, bool)
    model = _tagged("imputation", panel=panel, kinds={}, limits={}, unobserved=unobserved)
    incomplete = tuple(old["_indicated"].tolist())
    schema = _tagged("schema", row_shape=shape, step=old["_step"], incomplete=incomplete)
    return state | {"_fitted": (model, schema)}


def _tagged(tag: str, **values: Any) -> dict[str, Any]:
    return {_TAG: tag, **values}


def _listed(tag: str, values: Any) -> dict[str, Any] | None:
    """Name the entries of a tuple of format 1, which may leave out the last ones."""
    names = {"warp": "origin sign knee top", "coherence": "starts matrices"}[tag].split()
    return _tagged(tag, **dict(zip(names, values, strict=False))) if values else None


def _public(state: dict[str, Any]) -> dict[str, Any]:
    """Keep the parameters, the fitted attributes, and what scikit-learn stored."""
    theirs = "_skl", "_metadata"
    return {k: v for k, v in state.items() if not k.startswith("_") or k.startswith(theirs)}
