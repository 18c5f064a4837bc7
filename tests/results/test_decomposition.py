"""Components are compared with those from which a record was made."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, blocks, cycle, hide, rms
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import DecompositionDisplay, GapDisplay, reconstruct


def total(parts):
    return sum(part.value for part in parts.values())


def test_a_day_and_a_week_are_separate_cycles_with_honest_errors(rng):
    n = 1680
    truth = {
        "trend": 20 + np.arange(n) / 400,
        "cycle 24 h": 2 * cycle(n, 24) + cycle(n, 12, 1),
        "cycle 7 d": 1.5 * cycle(n, 168) + 0.7 * cycle(n, 84),
        "residual": rng.normal(0, 0.5, n),
    }
    hours = pd.date_range("2025", periods=n, freq="h")
    result = reconstruct(pd.Series(hide(sum(truth.values()), blocks(rng, n, 40)), hours))
    parts = result.decompose()
    assert list(parts) == list(truth)
    assert_allclose(total(parts), result.filled)
    for key, part in parts.items():
        assert rms(part.value - truth[key]) < (0.3 if key == "residual" else 0.12)
        assert 0.3 < rms(part.value - truth[key]) / rms(part.std) < 1.6


def test_a_step_belongs_to_the_trend_and_a_spike_to_the_residual(rng):
    level = np.where(np.arange(600) < 350, 0.0, 12.0)
    x = hide(level + cycle(600, 20) + rng.normal(0, 0.2, 600), blocks(rng, 600, 10, 0.1))
    x[123] = 40
    parts = reconstruct(x).decompose()
    assert list(parts) == ["trend", "cycle 20", "residual"]
    assert np.median(np.abs(parts["trend"].value - level)) < 0.1
    assert parts["residual"].value[123] == pytest.approx(40, abs=1.5)


def test_parts_are_found_at_uneven_and_repeated_times(rng):
    times = np.sort(rng.uniform(0, 300, 400))
    times[11] = times[10]
    wave = np.sin(2 * np.pi * times / 13)
    x = hide(times / 50 + wave + rng.normal(0, 0.2, 400), blocks(rng, 400, 20))
    with pytest.warns(UserWarning, match="duplicate timestamp"):
        result = reconstruct(x, times=times)
    parts = result.decompose()
    assert_allclose(total(parts), result.filled)
    assert rms(parts["cycle 13"].value - wave) < 0.1
    assert rms(parts["trend"].value - times / 50) < 0.1


def test_the_effect_of_a_covariate_is_a_part_of_its_own(rng):
    table = pd.DataFrame({"heat": 10 + autoregression(rng, 500, 0.5)})
    table["use"] = hide(30 - 2 * table["heat"] + rng.normal(0, 0.3, 500), blocks(rng, 500, 20))
    result = reconstruct(table, covariates=["heat"])
    parts = result.decompose()
    assert_allclose(total(parts), result.filled)
    effect = -2 * (table["heat"] - table["heat"].mean())
    assert rms(parts["covariates"].value["use"] - effect) < 0.1
    assert 0.005 < parts["covariates"].std["use"].mean() < 0.1


def test_short_series_of_a_pool_share_the_names_of_their_cycles(rng):
    days = pd.date_range("2025", periods=42)
    sizes = rng.uniform(1, 20, 30)
    shops = [
        pd.DataFrame({"day": days, "shop": f"s{i}", "sales": size * (9 + cycle(42, 7))})
        for i, size in enumerate(sizes)
    ]
    table = pd.concat(shops, ignore_index=True)
    table["sales"] *= hide(rng.normal(1, 0.02, len(table)), rng.random(len(table)) < 0.1)
    weekly = reconstruct(table).decompose()["cycle 7 d"].value["sales"]
    assert rms(weekly / sizes.repeat(42) - np.tile(cycle(42, 7), 30)) < 0.15


def test_the_displays_show_the_parts_and_the_gaps(logged):
    result = reconstruct(logged)
    display = DecompositionDisplay.from_reconstruction(result)
    for key, part in result.decompose().items():
        assert_allclose(display.lines_[key].get_ydata(), part.value)
    gaps = GapDisplay.from_data(logged)
    assert_array_equal(gaps.lengths_, [2, 40])
    widths = [np.ptp(path.vertices[:, 0]) for path in gaps.gaps_.get_paths()]
    assert_allclose(widths, [2 / 24, 40 / 24])
    plt.close("all")
