"""The form in which fitted models are pickled.

A pickle holds only arrays and builtins, so that it names no private class, and survives any move
of the code. Each model object becomes a dict of its fields, with a tag that says which class it
was. `migrations` brings the dicts of older releases up to the present format.
"""

from dataclasses import fields, is_dataclass
from typing import Any

from .._gp.mean.trend import Trend
from .._gp.relations import Coherence, Factors
from .._gp.spectrum import Geometry, Report, SpectrumModel
from .._impute.column import Column
from .._impute.group import Group
from .._impute.means import MeanModel
from .._impute.panel import PanelModel
from .._impute.pipeline import Imputation
from .._impute.pool.model import Pool
from .._impute.table import TableModel
from .._io.context import Past
from .._io.options import Axis, Schema
from .._io.time.timestamps import Timestamps
from .._mean.climatology import Climatology, Patterns
from .._mean.covariates import Design
from .._mean.patterns import ScaleRule
from .._mean.regression import Regression
from .._preprocessing.angles import Angle
from .._preprocessing.bounds import Bounds
from .._preprocessing.log_transform import LogTransform
from .._preprocessing.meters import Meter
from .._preprocessing.outliers import SpikeFinder
from .._preprocessing.outliers.detector import OutlierDetector
from .._preprocessing.outliers.jumps import JumpScale
from .._uncertainty.volatility import Volatility
from .migrations import TAG_KEY, map_items

FORMAT_VERSION = 4  # see "Pickles" in CONTRIBUTING.md

# The tag of each model class. Tags and field names are part of the format; class names are not.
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
    "limits": Bounds,
    "means": MeanModel,
    "meter": Meter,
    "outliers": OutlierDetector,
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
    "spread": ScaleRule,
    "stamps": Timestamps,
    "table": TableModel,
    "trend": Trend,
    "warp": LogTransform,
    "yardstick": JumpScale,
}
_TAGS = {cls: name for name, cls in _CLASSES.items()}


def to_builtins(value: Any) -> Any:
    """Replace each model object, at any depth, by a tagged dict of its fields."""
    if type(value) not in _TAGS:
        return map_items(to_builtins, value)
    names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
    stored = {name: to_builtins(getattr(value, name)) for name in names}
    return {TAG_KEY: _TAGS[type(value)]} | stored


def from_builtins(value: Any) -> Any:
    """Turn each tagged dict, at any depth, back into its model object."""
    value = map_items(from_builtins, value)
    if isinstance(value, dict) and TAG_KEY in value:
        model_class = _CLASSES[value.pop(TAG_KEY)]
        return model_class(**value)
    return value
