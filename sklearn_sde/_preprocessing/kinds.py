"""The values of the imputer's ``kinds`` parameter, and the transform that each one selects."""

import numpy as np

from .angles import Angle
from .meters import Meter

FULL_TURNS = {"degrees": 360.0, "radians": 2 * np.pi}
KINDS = (*FULL_TURNS, "cumulative")


def learn_kind(name: str, series: np.ndarray, times: np.ndarray) -> Angle | Meter:
    """Fit the transform for one of `KINDS` to a series, whose rows lie at `times`."""
    if name in FULL_TURNS:
        return Angle.learn(series, times, FULL_TURNS[name])
    return Meter.learn(series, times)
