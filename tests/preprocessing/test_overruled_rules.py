"""Rules that guess what the data are, and the evidence that confirms or overrules each guess."""

import numpy as np
import pytest
from helpers import autoregression, blocks, cycle, hide, rms
from numpy.testing import assert_array_equal

from sklearn_sde import GaussianFieldImputer, fill_gaps


def test_weekly_counts_with_few_levels_follow_their_cycle(rng):
    """A depot runs fewer buses at the weekend, so the counts skip values as status codes do."""
    usual = np.tile([21.0, 21, 22, 21, 22, 9, 8], 60)
    counts = usual + (rng.random(420) < 0.25)
    hidden = blocks(rng, 420, 5, share=0.15)
    filled = fill_gaps(hide(counts, hidden))
    assert rms((filled - usual)[hidden]) < 0.6
    assert set(filled) <= set(counts)


def test_true_flags_get_the_nearest_code(rng):
    codes = np.repeat(rng.choice([0.0, 2, 64], 40), rng.integers(8, 40, 40))
    rows = np.arange(len(codes))
    hidden = (rows % 17 >= 5) & (rows % 17 < 9) & (rows < len(rows) - 17)  # even gaps have no ties
    seen = rows[~hidden]
    nearest = seen[np.abs(rows[:, None] - seen).argmin(axis=1)]
    assert_array_equal(fill_gaps(hide(codes, hidden)), codes[nearest])


@pytest.mark.parametrize("off", [slice(0, 350), slice(550, 900)], ids=["at first", "at last"])
def test_a_machine_that_is_switched_off_keeps_its_zeros(rng, off):
    power = 120 + 4 * autoregression(rng, 900, 0.4)
    power[off] = 0
    hidden = np.arange(900) % 60 // 5 == 5
    filled = fill_gaps(hide(power, hidden), outliers="replace")
    assert_array_equal(filled[off][~hidden[off]], 0)
    assert rms(filled[off][hidden[off]]) < 2


def test_a_stuck_sensor_is_still_found_on_a_machine_that_is_later_switched_off(rng):
    power = 120 + 4 * autoregression(rng, 900, 0.4)
    power[550:] = 0
    power[200:240] = power[200]
    imputer = GaussianFieldImputer(outliers="replace").fit(power)
    is_outlier = imputer.find_outliers(power)
    assert is_outlier[201:240].all()
    assert not is_outlier[:200].any()
    assert not is_outlier[240:].any()


def test_most_dips_that_a_meter_makes_up_for_in_the_next_reading_are_found(rng):
    """Neither the dip nor the spike is high enough by itself, but the swing between them is."""
    dips = np.array([95, 310, 388, 702, 1130, 1391])
    booked_late = np.zeros(1500)
    booked_late[dips], booked_late[dips + 1] = -8, 8
    found = []
    for _ in range(8):
        load = 100 + 15 * cycle(1500, 48) + autoregression(rng, 1500, 0.8) + booked_late
        is_outlier = GaussianFieldImputer().fit(load).find_outliers(load)
        assert not is_outlier[booked_late == 0].any()
        found.append(is_outlier[dips] & is_outlier[dips + 1])
    assert np.mean(found) > 0.5


def test_a_dropout_that_related_columns_contradict_is_found_and_spoils_no_fill(rng):
    wind = 10 + 2 * autoregression(rng, 1000, 0.6)
    truth = np.outer(wind, [1, 1.3, 0.8]) + rng.normal(0, 0.1, (1000, 3))
    starts = np.array([60, 145, 410, 480, 790])  # at even intervals, they would be a signal
    dropouts = np.union1d(starts, starts + 1)
    gappy = truth.copy()
    gappy[dropouts, 1] = 0
    gappy[dropouts, 0] = np.nan

    alone = gappy[:, 1]
    assert not GaussianFieldImputer().fit(alone).find_outliers(alone).any()
    imputer = GaussianFieldImputer().fit(gappy)
    assert_array_equal(imputer.find_outliers(gappy), gappy == 0)
    assert rms((imputer.transform(gappy) - truth)[dropouts, 0]) < 0.3


def test_a_very_skewed_series_gets_a_close_logarithm(rng):
    logarithm = 1.3 * cycle(900, 12) + 0.3 * autoregression(rng, 900, 0.96)
    flow = 8 * np.exp(logarithm)
    hidden = blocks(rng, 900, 2, share=0.15)
    imputer = GaussianFieldImputer().fit(hide(flow, hidden))
    assert -np.median(flow) < imputer.warp_origins_.item() < flow[~hidden].min()

    # An exact logarithm would leave a relative error of about 0.26 in gaps of two rows.
    relative_errors = imputer.transform(hide(flow, hidden))[hidden] / flow[hidden] - 1
    assert rms(relative_errors) < 0.45


def test_the_fills_of_rare_sales_keep_their_mean(rng):
    ratios = []
    for _ in range(8):
        sales = np.where(rng.random(700) < 0.07, rng.integers(15, 45, 700), 0.0)
        hidden = blocks(rng, 700, 5, share=0.15)
        ratios.append(fill_gaps(hide(sales, hidden))[hidden].mean() / sales[~hidden].mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)
