"""Angles and meters."""

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, blocks, cycle, hide, linear, rms
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import GaussianFieldImputer, fill_gaps
from sklearn_sde.model_selection import cross_validate_gaps


def apart(a, b, turn):
    return (a - b + turn / 2) % turn - turn / 2


@pytest.mark.parametrize(
    ("kind", "turn", "lowest"), [("degrees", 360, 0), ("radians", 2 * np.pi, -np.pi)]
)
@pytest.mark.parametrize("rate", [0, 0.07])
def test_angles_are_filled_as_if_they_never_wrapped(kind, turn, lowest, rate, rng):
    wander = turn * (0.02 * autoregression(rng, 1000, 0.9)) + lowest
    true, hidden = wander + turn * rate * np.arange(1000), blocks(rng, 1000, 10)
    angles = hide((true - lowest) % turn + lowest, hidden)
    filled = fill_gaps(angles, kinds=kind)
    assert_array_equal(filled[~hidden], angles[~hidden])
    assert np.all((filled >= lowest) & (filled <= lowest + turn))
    assert rms(apart(filled, true, turn)) < 1.05 * rms(fill_gaps(hide(wander, hidden)) - wander)


@pytest.mark.parametrize("reset", [None, 333, 505])
def test_a_meter_falls_only_at_a_reset(reset, rng):
    meter = 100 + np.cumsum(cycle(1200, 24).clip(0) * rng.uniform(0.8, 1.2, 1200))
    if reset:
        meter[reset:] -= meter[reset - 1]
    hidden = (np.arange(1200) % 50 < 12) & (np.arange(1200) > 20)
    readings = pd.DataFrame({"kWh": hide(meter, hidden), "other": rng.normal(size=1200)})
    imputer = GaussianFieldImputer(kinds={"kWh": "cumulative"}).fit(readings)
    filled = imputer.transform(readings)[:, 0]
    low, high = imputer.quantiles(readings, [0.05, 0.95])[..., 0]
    for series in (filled, low, high):
        assert np.sum(np.diff(series) < 0) == bool(reset)
    clear = np.abs(np.arange(1200) - 505) > 12
    assert 0.75 < np.mean(((low <= meter) & (meter <= high))[hidden & clear]) < 0.95
    assert rms((filled - meter)[clear]) < 0.3 * rms((linear(hide(meter, hidden)) - meter)[clear])
    assert_allclose(filled[~hidden], meter[~hidden], rtol=0)


def test_bad_kinds_are_named(gappy, rng):
    for X, kinds, message in [
        (gappy, "polar", "one of"),
        (pd.DataFrame({"a": gappy}), {"b": "degrees"}, r"among \['a'\]"),
        (rng.normal(size=(6, 5, 4)), "degrees", "None for a field"),
    ]:
        with pytest.raises(ValueError, match=f"kinds must be .*{message}"):
            fill_gaps(X, kinds=kinds)


def test_cross_validation_measures_angles_round_the_circle(rng):
    angles = (20 * rng.normal(size=600)) % 360
    report = cross_validate_gaps(GaussianFieldImputer(kinds="degrees"), angles, n_repeats=3)
    assert_allclose([report["rmse"][0] / 20, report["coverage"][0]], [1, 0.95], rtol=0.15)
