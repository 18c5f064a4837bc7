"""Fitted models as arrays and builtins, so that a pickle names no private class."""

from dataclasses import fields, is_dataclass
from typing import Any

from ._gp.multioutput import Coherence, Factors
from ._gp.spectrum import Geometry, Report, SpectrumModel
from ._impute.column import Column
from ._impute.group import Group
from ._impute.kinds import Angle, Meter
from ._impute.limits import Limits
from ._impute.outliers import Outliers, SpikeFinder, Yardstick
from ._impute.panel import PanelModel
from ._impute.patterns import Patterns, Spread
from ._impute.pipeline import Imputation
from ._impute.places import Places
from ._impute.pool import Pool
from ._impute.table import TableModel
from ._impute.volatility import Volatility
from ._impute.warp import Warp
from ._io.adapter import Axis, Schema
from ._io.context import Past
from ._io.stamps import Stamps

FORMAT_VERSION = 2  # see "Pickles" in CONTRIBUTING.md

# These names are part of the format; those of the classes are not.
_CLASSES: dict[str, Any] = {
    "angle": Angle,
    "axis": Axis,
    "coherence": Coherence,
    "column": Column,
    "factors": Factors,
    "geometry": Geometry,
    "group": Group,
    "imputation": Imputation,
    "limits": Limits,
    "meter": Meter,
    "outliers": Outliers,
    "panel": PanelModel,
    "past": Past,
    "patterns": Patterns,
    "places": Places,
    "pool": Pool,
    "report": Report,
    "schema": Schema,
    "spectrum": SpectrumModel,
    "spells": Volatility,
    "spikes": SpikeFinder,
    "spread": Spread,
    "stamps": Stamps,
    "table": TableModel,
    "warp": Warp,
    "yardstick": Yardstick,
}
_NAMES = {cls: name for name, cls in _CLASSES.items()}
_TAG = "__model__"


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
