"""The migration of estimators that version 0.1 pickled, whose models lay in their attributes."""

from typing import Any

import numpy as np

from ._base import fitted
from ._gp.multioutput import Coherence
from ._gp.spectrum import Geometry, Report, SpectrumModel
from ._impute.column import Column
from ._impute.group import Group
from ._impute.panel import PanelModel
from ._impute.pipeline import Imputation
from ._impute.table import TableModel
from ._impute.warp import Warp
from ._io.adapter import Schema

# The values of later parameters under which the estimators do as they did.
ESTIMATOR_PARAMETERS: dict[str, Any] = {"outliers": None, "baseline": None, "response": None}
IMPUTER_PARAMETERS: dict[str, Any] = {
    "time": None,
    "by": None,
    "fill_unobserved": True,
    "outliers": None,
    "kinds": None,
    "causal": False,
    "context": False,
}


def upgrade_estimator(old: dict[str, Any]) -> dict[str, Any]:
    state = ESTIMATOR_PARAMETERS | _public(old)
    if "psd_" not in old:
        return state
    report = Report(
        tau=old["tau_"],
        delta=old["delta_"],
        log_psd_std=old["log_psd_std_"],
        line_frequencies=old["line_frequencies_"],
        sigma=old["sigma_"],
        mu=old["mu_"],
        n_iter=old["n_iter_"],
        converged=old["converged_"],
        solves_converged=old["_solves_converged"],
    )
    model = SpectrumModel(
        geometry=Geometry(old["_window"], old["_stacked"], old["_periodic"], old["_spacing"]),
        grid_shape=old["_grid_shape"],
        psd=old["psd_"],
        noise_variance=old["noise_variance_"],
        mean=old["mean_"],
        scale=old["_scale"],
        center=old["center"],
        constant=old["_constant"],
        n_observed=old["_n_observed"],
        degrees_of_freedom=old["_degrees_of_freedom"],
        solver=old["solver"],
        seed=old["_seed"],
        report=report,
    )
    state["total_psd_"] = model.total_psd
    return state | {"_fitted": (model, Schema(old["_row_shape"], old["_step"]))}


def upgrade_imputer(old: dict[str, Any]) -> dict[str, Any]:
    state = IMPUTER_PARAMETERS | _public(old)
    if "groups_" not in old:
        return state

    def column(i: int) -> Column:
        warp = old["_warps"][i]
        return Column(fitted(old["estimators_"][i]).model, Warp(*warp) if warp else None)

    coherences = {first: Coherence(*arrays) for first, arrays in old["_coherences"].items()}
    groups = tuple(
        Group(tuple(g), tuple(map(column, g)), coherences.get(g[0])) for g in old["groups_"]
    )
    is_grid = old["strategy_"] == "grid"
    channels = () if is_grid or not old["_row_shape"] else (-1,)
    table = TableModel(groups, len(old["estimators_"]), channels, is_grid)
    # Which places were never observed was not kept, so new data alone tell that.
    model = Imputation(PanelModel({}, table), {}, {}, np.ones(old["_row_shape"], bool))
    schema = Schema(old["_row_shape"], old["_step"], incomplete=tuple(old["_indicated"].tolist()))
    return state | {"_fitted": (model, schema)}


def _public(state: dict[str, Any]) -> dict[str, Any]:
    """Keep the parameters, the fitted attributes, and what scikit-learn stored."""
    theirs = "_skl", "_metadata"
    return {k: v for k, v in state.items() if not k.startswith("_") or k.startswith(theirs)}
