import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from sklearn_sde import fill_gaps

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def wave():
    return np.sin(np.arange(200) / 5)


@pytest.fixture
def y(wave):
    return wave + np.random.default_rng(1).normal(0, 0.1, 200)


@pytest.fixture
def gappy(y):
    values = y.copy()
    values[30:32] = values[100:140] = np.nan
    return values


@pytest.fixture
def hours():
    return pd.date_range("2024-01-01", periods=200, freq="h", name="time")


@pytest.fixture
def logged(gappy, hours):
    """A logger's record, in which the long gap has no rows at all."""
    return pd.Series(gappy, hours, name="level").drop(hours[100:140])


@pytest.fixture
def expected(gappy, hours):
    """The fill of the same values as a plain array."""
    return pd.Series(fill_gaps(gappy), hours, name="level")
