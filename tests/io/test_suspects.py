"""Nothing is skipped or invented in silence."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("marker", ["ERR", "-", "<0.5"])
def test_numbers_held_as_text_are_named_with_a_remedy_that_works(marker, gappy, rng):
    y = rng.normal(size=len(gappy))
    frame = pd.DataFrame({"pm": [marker if np.isnan(v) else str(v) for v in gappy], "other": y})
    message = f"'pm'.*{re.escape(f'missing_values={[marker]}')}"
    with pytest.warns(UserWarning, match=message):
        assert fill_gaps(frame)["pm"].equals(frame["pm"])
    with pytest.raises(ValueError, match=message):
        GaussianFieldImputer().fit(frame)
    assert_allclose(fill_gaps(frame, missing_values=[marker]), fill_gaps(np.c_[gappy, y]))


def test_decimal_commas_are_named_and_postcodes_are_not(gappy, y):
    frame = pd.DataFrame({"level": gappy, "postcode": ["01067", "80331"] * 100})
    fill_gaps(frame)
    with pytest.warns(UserWarning, match="'pm'.*decimal=','"):
        fill_gaps(frame.assign(pm=[f"{v:.2f}".replace(".", ",") for v in y]))


@pytest.mark.parametrize("marker", [-9999, 999.9, 65535, 9.969209968386869e36])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_an_undeclared_marker_is_named_with_a_remedy_that_works(marker, dtype, gappy):
    marked = np.nan_to_num(gappy, nan=marker).astype(dtype)
    with pytest.warns(UserWarning, match="42 cell") as caught:
        fill_gaps(marked)
    advised = float(re.search(r"missing_values=(.*)\.$", str(caught[0].message))[1])
    assert_allclose(fill_gaps(marked, missing_values=advised), fill_gaps(gappy), atol=1e-4)
    with pytest.warns(UserWarning, match="replace it with NaN"):
        SpectralDensityEstimator().fit(marked)


def test_an_ordinary_maximum_of_99_is_no_marker(gappy):
    percent = np.round(50 + 40 * gappy)
    assert np.isfinite(fill_gaps(percent + 99 - np.nanmax(percent))).all()


@pytest.mark.parametrize(
    ("name", "codes"), [("x", [0, 1]), ("x", [0, 4, 128, 1024]), ("qc_flag", [0, 1, 2, 3, 4])]
)
def test_no_code_is_invented(name, codes, logged, rng):
    frame = logged.to_frame().assign(**{name: rng.choice(codes, len(logged))})
    filled = fill_gaps(frame.assign(visits=rng.poisson(3, len(logged))))
    assert_array_equal(filled[name].iloc[100:140], frame[name].iloc[[99, 100]].repeat(20))
    assert np.any(filled["visits"] % 1)
