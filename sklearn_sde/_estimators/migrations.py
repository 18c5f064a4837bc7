"""Bring the pickled state of an older release up to the present format.

A state is the dict of an estimator's attributes, with its models as tagged dicts (see `pickling`).
Each function here takes it one format further, without building any model object. So a migration
never has to change when the classes do.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

State = dict[str, Any]

TAG_KEY = "__model__"  # under which a model's dict names its class

# The values of later parameters under which the estimators of format 1 behave as they did.
_ESTIMATOR_DEFAULTS_1: State = {"outliers": None, "baseline": None, "response": None}
_IMPUTER_DEFAULTS_1: State = {
    "time": None,
    "by": None,
    "fill_unobserved": True,
    "outliers": None,
    "kinds": None,
    "causal": False,
    "context": False,
}

# The names in format 2, and those in format 3.
_RENAMED_TAGS_2 = {"spells": "volatility", "places": "climatology"}
_RENAMED_FIELDS_2 = _RENAMED_TAGS_2 | {"coherence": "relation"}

# For each tag, the names of fields in format 3, and those in format 4.
_RENAMED_FIELDS_3 = {
    "column": {"warp": "transform", "corners": "pchip_weight"},
    "design": {"spreads": "lag_stds", "reach": "inverse_length_scale"},
    "factors": {"doubt": "loading_covariance"},
    "regression": {"unknown": "category_variances"},
    "geometry": {"rate": "observations_per_cell"},
    "imputation": {"limits": "bounds"},
    "panel": {"own": "separate_models", "others": "default_model"},
    "patterns": {"spread": "scale_rule"},
    "pool": {
        "rows": "index_by_key",
        "typical": "typical_units",
        "between": "level_variance",
        "prior": "prior_weight",
    },
    "spikes": {"usual": "jump_scale", "reach": "radius", "plain": "acyclic"},
    "volatility": {"tails": "degrees_of_freedom"},
}


def migrate(state: State, version: int) -> State:
    """Return the state of an estimator, which was pickled in this format, in the present one."""
    is_imputer = "strategy" in state
    if version < 2:
        state = _imputer_1_to_2(state) if is_imputer else _estimator_1_to_2(state)
    if version < 3:
        state = _state_2_to_3(state, is_imputer)
    if version < 4:
        state = _map_models(_model_3_to_4, state)
        if is_imputer:
            state = state | {"censored": None}
    return state


def map_items(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to the items of a plain dict, tuple or list. Return all else as it is."""
    if type(value) is dict:
        return {key: function(item) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map(function, value))
    return value


def _map_models(function: Callable[[State], State], value: Any) -> Any:
    """Apply a function to each tagged dict at any depth, the innermost first."""
    value = map_items(lambda item: _map_models(function, item), value)
    if isinstance(value, dict) and TAG_KEY in value:
        return function(value)
    return value


def _tagged(tag: str, **fields: Any) -> State:
    return {TAG_KEY: tag, **fields}


def _renamed(model: State, new_names: dict[str, str]) -> State:
    return {new_names.get(name, name): value for name, value in model.items()}


# From format 3 to 4


def _model_3_to_4(model: State) -> State:
    tag = model[TAG_KEY]
    model = _renamed(model, _RENAMED_FIELDS_3.get(tag, {}))
    if tag == "design":
        return _design_3_to_4(model)
    if tag == "regression":
        return _regression_3_to_4(model)
    if tag == "means":
        return _means_3_to_4(model)
    if tag == "spectrum":
        return model | {"adapts": False}
    if tag == "patterns":
        return model | {"n_phases": 8}
    if tag == "yardstick":
        return model | {"lags": 2 ** np.arange(21)}
    if tag == "group" and len(model["columns"]) > 1:
        # Format 3 ignores the trend of a given spectrum in columns that are joined.
        for column in model["columns"]:
            if isinstance(column["spectrum"], dict):
                column["spectrum"] = column["spectrum"] | {"trend": None}
    return model


def _design_3_to_4(design: State) -> State:
    """Add the constants that define the basis, and tell which covariates were constant."""
    # The knots begin at the minimum and end at the maximum. A constant that its mean missed by
    # rounding was given a tiny scale, which blew up any later change.
    lowest, highest = design["centre"] + design["scale"] * design["knots"][[0, -1]]
    is_constant = highest - lowest <= 1e-12 * np.abs(lowest)
    return design | {
        "constants": np.where(is_constant, lowest, np.nan),
        "known_categories": tuple(np.arange(n) for n in design["n_levels"]),
        "delays": (1, 2, 3),
        "decays": (2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0),
        "n_slow_decays": 3,
        "interaction_decay_index": 2,
    }


def _regression_3_to_4(regression: State) -> State:
    """Format 3 holds random errors of the weights, whose mean square is their covariance."""
    errors = regression.pop("errors")
    residual_spectrum = regression.pop("residual")
    return regression | {
        "covariance_root": errors / np.sqrt(errors.shape[1]),
        "residual_std": residual_spectrum["scale"],
        "has_clock": bool(regression["design"]["n_slots"]) and "clock" in regression["terms"],
    }


def _means_3_to_4(means: State) -> State:
    """In format 3, a mean precedes any automatic logarithm, and a record does not refine it."""
    is_log = means.pop("is_log")
    return means | {
        "transforms": tuple(_tagged("warp") if flag else None for flag in is_log),
        "stepped": tuple(means.get("stepped", ())),
        "estimates_weights": False,
        "min_step_window": 1,
    }


# From format 2 to 3


def _state_2_to_3(state: State, is_imputer: bool) -> State:
    """Add the parameters that format 3 introduced, and convert the fitted model."""
    is_linear_sde = "terms" in state
    if is_linear_sde:
        state["forcing"] = 0
        if "coef_" in state:  # white forcing is the derivative of order 0 along each axis
            n_axes = len(min(state["coef_"]))
            state["forcing_coef_"] = {(0,) * n_axes: 1.0}
    elif is_imputer:
        state["covariates"] = None
    else:
        state["trend"] = None

    if "_fitted" in state:
        schema = state["_fitted"][1]
        time_per_row = schema["step"][1] if schema.get("uneven") else 1
        state["_fitted"] = _map_models(
            lambda model: _model_2_to_3(model, time_per_row), state["_fitted"]
        )
    return state


def _model_2_to_3(model: State, time_per_row: float) -> State:
    tag = model[TAG_KEY]
    if tag == "outliers":
        # Along the time axis, format 2 measures steps in rows, and format 3 in units of time.
        finder = model["finders"][0]
        while finder:
            finder["usual_step"] *= time_per_row
            finder = finder["plain"]
    return _renamed(model, _RENAMED_FIELDS_2) | {TAG_KEY: _RENAMED_TAGS_2.get(tag, tag)}


# From format 1, which keeps the model in the estimator's attributes, to 2


def _estimator_1_to_2(old: State) -> State:
    state = _ESTIMATOR_DEFAULTS_1 | _public_attributes(old)
    if "psd_" not in old:  # not fitted
        return state

    def fitted(*names: str) -> State:
        return {name: old[f"{name}_"] for name in names}

    def private(*names: str) -> State:
        return {name: old[f"_{name}"] for name in names}

    report = _tagged(
        "report",
        **fitted("tau", "delta", "log_psd_std", "line_frequencies"),
        **fitted("sigma", "mu", "n_iter", "converged"),
        **private("solves_converged"),
    )
    model = _tagged(
        "spectrum",
        geometry=_tagged("geometry", **private("window", "stacked", "periodic", "spacing")),
        report=report,
        center=old["center"],
        solver=old["solver"],
        **fitted("psd", "noise_variance", "mean"),
        **private("grid_shape", "scale", "constant", "n_observed", "degrees_of_freedom", "seed"),
    )
    return state | {"_fitted": (model, _tagged("schema", **private("row_shape", "step")))}


def _imputer_1_to_2(old: State) -> State:
    state = _IMPUTER_DEFAULTS_1 | _public_attributes(old)
    if "groups_" not in old:  # not fitted
        return state

    def column(position: int) -> State:
        # Unpickling has migrated this estimator already, so its spectrum is a model object.
        spectrum = old["estimators_"][position]._fitted.model
        transform = _from_tuple("warp", ("origin", "sign", "knee", "top"), old["_warps"][position])
        return _tagged("column", spectrum=spectrum, warp=transform)

    def group(positions: list[int]) -> State:
        stored = old["_coherences"].get(positions[0])
        return _tagged(
            "group",
            positions=tuple(positions),
            columns=tuple(map(column, positions)),
            coherence=_from_tuple("coherence", ("starts", "matrices"), stored),
        )

    is_grid = old["strategy_"] == "grid"
    row_shape = old["_row_shape"]
    table = _tagged(
        "table",
        groups=tuple(map(group, old["groups_"])),
        n_columns=len(old["estimators_"]),
        channels=() if is_grid or not row_shape else (-1,),
        is_grid=is_grid,
    )
    model = _tagged(
        "imputation",
        panel=_tagged("panel", own={}, others=table),
        kinds={},
        limits={},
        # Format 1 does not store which cells were never observed, so new data alone decide that.
        unobserved=np.ones(row_shape, bool),
    )
    incomplete = tuple(old["_indicated"].tolist())
    schema = _tagged("schema", row_shape=row_shape, step=old["_step"], incomplete=incomplete)
    return state | {"_fitted": (model, schema)}


def _from_tuple(tag: str, names: tuple[str, ...], values: tuple[Any, ...] | None) -> State | None:
    """Name the entries of a tuple, which may leave out the last ones."""
    if not values:
        return None
    return _tagged(tag, **dict(zip(names, values, strict=False)))


def _public_attributes(state: State) -> State:
    """Keep the parameters, the fitted attributes, and what scikit-learn itself has stored."""
    sklearn_prefixes = "_skl", "_metadata"
    return {
        name: value
        for name, value in state.items()
        if not name.startswith("_") or name.startswith(sklearn_prefixes)
    }
