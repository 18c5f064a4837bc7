"""Pickles of this release, and of every earlier one."""

import lzma
import pickle
import pickletools
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data.make_pickle import fill_with_std
from helpers import rms
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning

from sklearn_sde import GaussianFieldImputer

DATA = Path(__file__).parents[1] / "data"
HIDDEN_STEP = slice(247, 254)


@pytest.mark.parametrize("n_series", [1, 4])
def test_pickles_name_no_private_module(n_series, gappy, y, hours):
    X = pd.DataFrame({"a": gappy, "b": y, "c": np.exp(2 * gappy[::-1])}, hours)
    X = X.set_index(pd.Index(np.arange(200) % n_series, name="id"), append=True)
    imputer = GaussianFieldImputer(by="id").fit(X)
    assert imputer.strategy_ == "multivariate"
    stream = pickle.dumps(imputer)
    names = {arg for _, arg, _ in pickletools.genops(stream) if isinstance(arg, str)}
    assert not [name for name in names if name.startswith(("sklearn_sde.", "pandas", "scipy"))]
    assert_array_equal(pickle.loads(stream).transform(X), imputer.transform(X))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore:.*(valid feature names|had no observed values)")
@pytest.mark.parametrize("path", sorted(DATA.glob("format_*.pickle")), ids=lambda p: p.stem)
def test_pickles_of_every_format_open_and_fill_as_they_did(path):
    for opened, X, filled, std in pickle.loads(path.read_bytes()):
        assert opened.get_params().keys() == clone(opened).get_params().keys()
        for estimator in (opened, pickle.loads(pickle.dumps(opened))):
            if hasattr(estimator, "estimators_"):
                assert len(estimator.fit_report_["column"]) == len(estimator.estimators_)
            result = getattr(estimator, "impute", None) or estimator.predict
            new, new_std = result(pd.DataFrame(X) if isinstance(X, dict) else X, return_std=True)
            assert_array_equal(np.isnan(new), np.isnan(filled))
            assert not np.any(np.abs(new - filled) > 0.05 * std)
            assert_allclose(new_std, std, rtol=0.2)


@cache
def pinned(version):
    """Return the cases of a format by name, from all of its files."""
    cases = {}
    for path in sorted(DATA.glob(f"format_{version}*.pickle.xz")):
        with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
            cases |= pickle.loads(lzma.decompress(path.read_bytes()))
    return cases


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in (2, 3, 4) for name in pinned(v)])
def test_each_mechanism_of_an_old_pickle_fills_new_data_as_it_did(version, name):
    """Both releases may have estimated the std from draws, each to 4%."""
    estimator, X, keywords, filled, std = pinned(version)[name]
    new, new_std = fill_with_std(estimator, X, keywords)
    unknown = std > 0
    assert_array_equal(new_std > 0, unknown)
    if (version, name) == (3, "step under the automatic logarithm"):
        unknown[HIDDEN_STEP] = False  # a corrected result, which the next test checks
    assert rms((new - filled)[unknown] / std[unknown]) < (0.1 if "forecast" in name else 0.02)
    assert rms(np.log(new_std[unknown] / std[unknown])) < 0.06


def test_an_old_pickle_fills_a_hidden_step_between_its_two_levels():
    """The stored std is four times too large, since the step went through the logarithm."""
    estimator, X, keywords, _, _ = pinned(3)["step under the automatic logarithm"]
    filled, std = fill_with_std(estimator, X, keywords)
    chance = np.arange(1, 8) / 8
    assert_allclose(filled[HIDDEN_STEP], X[246] + chance * (X[254] - X[246]), atol=0.5)
    assert_allclose(std[HIDDEN_STEP], 25 * np.sqrt(chance * (1 - chance)), rtol=0.05)


@pytest.mark.parametrize(
    ("name", "term", "has_logarithm"),
    [
        ("covariates under the automatic logarithm", "1", True),
        ("covariates under the plain logarithm", "1", True),
        ("step under the automatic logarithm", "steps", True),
        ("local clock", "clock", False),
        ("covariates in a panel", "price", False),
    ],
)
def test_a_pinned_case_has_the_mean_that_it_is_named_for(name, term, has_logarithm):
    estimator = pinned(3)[name][0]
    assert any(term in terms for terms in estimator.fit_report_["mean_terms"])
    assert np.isfinite(estimator.warp_origins_).any() == has_logarithm


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("long series", "level"),
        ("trend", "trend"),
        ("related trends", "trend"),
        ("step", "steps"),
        ("covariates", "weather bent"),
        ("new category", "kind"),
        ("local clock", "clock"),
        ("cube", "climatology"),
    ],
)
def test_format_4_is_pinned_with_each_term_of_the_mean(name, term):
    assert any(term in terms for terms in pinned(4)[name][0].fit_report_["mean_terms"])


@pytest.mark.parametrize(
    ("name", "tag", "field", "without"),
    [
        ("PCHIP", "column", "pchip_weight", 0.0),
        ("angles", "imputation", "kinds", {}),
        ("meter", "imputation", "kinds", {}),
    ],
)
def test_a_pinned_case_fills_otherwise_without_its_mechanism(name, tag, field, without):
    estimator, X, keywords, filled, std = pinned(3)[name]

    def switched_off(value):
        if type(value) in (tuple, list):
            return type(value)(map(switched_off, value))
        if not isinstance(value, dict):
            return value
        if value.get("__model__") == tag:
            assert field in value
            return value | {field: without}
        return {key: switched_off(item) for key, item in value.items()}

    stripped = GaussianFieldImputer()
    stripped.__setstate__(switched_off(estimator.__getstate__()))
    new = fill_with_std(stripped, X, keywords)[0]
    assert rms((new - filled)[std > 0] / std[std > 0]) > 0.05


def test_a_pickle_from_a_later_release_is_refused(gappy):
    state = GaussianFieldImputer().fit(gappy).__getstate__() | {"_format_version": 99}
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        GaussianFieldImputer().__setstate__(state)
