"""Labels are matched, never ignored."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import autoregression, hide, smooth_field
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def table(hours, rng):
    values = np.column_stack([10 * j + autoregression(rng, 200, 0.3 * j) for j in range(3)])
    return pd.DataFrame(hide(values, rng.random(values.shape) < 0.1), hours, list("abc"))


def test_stations_are_matched_in_any_order(table):
    array = xr.DataArray(table, dims=("time", "station"))
    imputer = GaussianFieldImputer(max_value={"c": 20}).fit(array)
    assert_array_equal(imputer.impute(array[:, [2, 0, 1]].T).T, imputer.impute(array)[:, [2, 0, 1]])
    with pytest.warns(UserWarning, match="other labels along 'station'"):
        imputer.set_params(max_value=np.inf).impute(array.assign_coords(station=list("xyz")))


def test_dimensions_are_matched_by_name(rng):
    values = hide(smooth_field((8, 6, 6), 0), rng.random((8, 6, 6)) < 0.2)
    array = xr.DataArray(values, dims=("time", "y", "x"))
    estimator = SpectralDensityEstimator().fit(array)
    swapped = estimator.predict(array.transpose("time", "x", "y"))
    assert_array_equal(swapped.swapaxes(1, 2), estimator.predict(array))
    with pytest.warns(UserWarning, match="dimensions"):
        estimator.predict(array.rename(x="lon"))


@pytest.mark.parametrize("bound", [{"b": 11}, pd.Series({"c": -np.inf, "b": 11, "a": -np.inf})])
def test_bounds_are_matched_by_label(bound, table):
    expected = fill_gaps(table, min_value=[-np.inf, 11, -np.inf])
    assert_array_equal(fill_gaps(table, min_value=bound), expected)
    with pytest.raises(ValueError, match=r"min_value has the labels \['z'\]"):
        fill_gaps(table, min_value={"z": 0})


def test_errors_are_matched_by_label(table, rng):
    errors = pd.DataFrame(rng.uniform(0, 2, table.shape), table.index, table.columns)
    imputer = GaussianFieldImputer().fit(table)
    for given, plain in [
        (errors.iloc[::-1, ::-1], errors.to_numpy()),
        (errors["a"].iloc[::-1], errors[["a"]].to_numpy()),
        (errors.iloc[0, ::-1], errors.iloc[0].to_numpy()),
    ]:
        assert_allclose(imputer.impute(table, errors=given), imputer.impute(table, errors=plain))
    assert_allclose(
        imputer.impute(table[50:], errors=errors), imputer.impute(table[50:], errors=errors[50:])
    )


def test_a_mistyped_key_is_named_and_the_others_hold(table):
    expected = fill_gaps(table[["a", "b"]], min_value={"b": 11}, strategy="univariate")
    for data in (table[["a", "b"]], table[["a", "b"]].to_xarray()):
        with pytest.warns(UserWarning, match=r"min_value names \['A'\].*\['a', 'b'\]"):
            filled = fill_gaps(data, min_value={"b": 11, "A": 5}, strategy="univariate")
        assert_allclose([filled["a"], filled["b"]], expected.T)


@pytest.mark.parametrize(("slip", "words"), [("west ", "'West' and 'west '"), (" ", "blank")])
def test_a_slip_in_the_name_of_a_series_is_pointed_out(slip, words, table):
    panel = pd.concat({"East": table["a"], "West": table["b"]}, names=["site"]).reset_index(
        name="v"
    )
    imputer = GaussianFieldImputer().fit(panel)
    panel.loc[390:, "site"] = slip
    for call in (lambda: fill_gaps(panel), lambda: imputer.transform(panel[390:])):
        with pytest.warns(UserWarning, match=f"'site'.*{words}"):
            call()
