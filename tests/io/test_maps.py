"""The dimensions of a DataArray are read by their conventions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import hide, rms, smooth_field
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHAPE = 18, 20


@pytest.fixture
def scene(rng):
    return smooth_field(SHAPE, 0) + rng.normal(0, 0.02, SHAPE)


@pytest.fixture
def cloudy(scene):
    values = scene.copy()
    values[5:9, 6:12] = values[:3, :3] = values[:, 15] = np.nan
    return values


@pytest.mark.parametrize(
    "label",
    [
        lambda v: xr.DataArray(v, dims=("y", "x")),
        lambda v: xr.DataArray(v, dims=("Latitude", "Longitude")).chunk(8),
        lambda v: xr.DataArray(v[None], dims=("band", "y", "x")),
        lambda v: xr.DataArray(v[..., None], dims=("lat", "lon", "band")).chunk(),
        lambda v: xr.DataArray(
            v,
            [("j", np.arange(18), {"axis": "Y"}), ("i", np.arange(20), {"units": "degrees_east"})],
        ),
    ],
    ids=["y, x", "lazy", "GeoTIFF", "lazy image", "CF attributes"],
)
def test_space_is_a_map(label, cloudy):
    expected = fill_gaps(cloudy, strategy="grid")
    assert_allclose(fill_gaps(label(cloudy)).squeeze(), expected, atol=1e-6)
    expected[:3, :3] = np.nan  # the only gap that lies between no observed cells
    for option in ("extrapolate", "fill_unobserved"):
        assert_allclose(fill_gaps(label(cloudy), **{option: False}).squeeze(), expected, atol=1e-6)


def test_series_along_a_map_are_still_to_be_had(cloudy):
    array = xr.DataArray(cloudy[:, :4], dims=("y", "x"))
    for params in ({"strategy": "univariate"}, {"causal": True}):
        assert_allclose(fill_gaps(array, **params), fill_gaps(array.to_numpy(), **params))


def test_bands_with_the_same_holes_are_maps_of_their_own(cloudy):
    bands = np.stack([cloudy, 500 + 80 * cloudy[::-1] + 0 * cloudy])
    bands[0] += 0 * bands[1]
    raster = xr.DataArray(bands, dims=("band", "y", "x"))
    imputer = pickle.loads(pickle.dumps(GaussianFieldImputer().fit(raster)))
    filled = imputer.transform(raster)
    assert_allclose(
        filled, [fill_gaps(band, strategy="grid") for band in bands], rtol=1e-3, atol=1e-3
    )
    assert_array_equal(imputer.transform(bands), filled)
    assert_array_equal(imputer.transform(raster.T).T, filled)


@pytest.mark.parametrize("n_bands", [1, 3])
def test_a_raster_with_other_bands_gets_its_own_fit(n_bands, cloudy):
    raster = xr.DataArray(np.stack([cloudy, cloudy[::-1], -cloudy]), dims=("band", "y", "x"))
    imputer = GaussianFieldImputer().fit(raster[:2])
    with pytest.warns(UserWarning, match="another number of bands"):
        filled = imputer.transform(raster[:n_bands])
    assert_allclose(filled, fill_gaps(raster[:n_bands]))


@pytest.mark.parametrize("dims", [("band", "y", "x"), ("y", "x", "band")], ids=", ".join)
def test_like_bands_see_into_each_others_holes(dims, scene):
    truth = np.stack([10 + 2 * scene, 3 * scene + 0.3 * smooth_field(SHAPE, 1)])
    hidden = np.zeros(truth.shape, bool)
    hidden[0, 2:9, 2:10] = hidden[1, 10:17, 10:18] = True
    raster = xr.DataArray(hide(truth, hidden), dims=("band", "y", "x"))
    joint = fill_gaps(raster.transpose(*dims)).transpose(*raster.dims).to_numpy()
    alone = np.array([fill_gaps(band) for band in raster])
    assert rms(joint - truth) < 0.8 * rms(alone - truth)


@pytest.mark.parametrize("chunked", [False, True])
def test_periodic_follows_the_order_of_the_dimensions(chunked, rng):
    cube = hide(smooth_field((5, 6, 8), 0), rng.random((5, 6, 8)) < 0.2)
    array = xr.DataArray(cube, {"time": pd.date_range("2024", periods=5)}, ("time", "lat", "lon"))
    turned = array.transpose("lon", "time", "lat")
    filled = fill_gaps(
        turned.chunk() if chunked else turned, estimator__periodic=[True, False, False]
    )
    expected = fill_gaps(cube, estimator__periodic=[False, False, True])
    assert_allclose(filled.transpose(*array.dims), expected, atol=1e-6)


def test_coordinates_set_the_spacing_on_request(cloudy):
    array = xr.DataArray(cloudy, {"y": 30.0 * np.arange(18), "x": 900 - 0.5 * np.arange(20)})
    for spacing, expected in [(None, (30, 0.5)), ([None, 2], (30, 2))]:
        read = SpectralDensityEstimator(use_index=True, spacing=spacing).fit(array)
        given = SpectralDensityEstimator(spacing=expected).fit(cloudy)
        assert_allclose(read.psd_, given.psd_)
        assert_allclose(read.frequencies_[1], given.frequencies_[1])
    assert np.abs(SpectralDensityEstimator().fit(array).frequencies_[1]).max() <= 0.5


def test_a_parameter_for_one_axis_makes_a_map_a_table(cloudy):
    table = np.delete(cloudy, 15, axis=1)
    options = {"estimator": SpectralDensityEstimator(periodic=[True])}
    filled = fill_gaps(xr.DataArray(table, dims=("x", "y")), **options)
    assert_array_equal(filled, fill_gaps(table, **options))
