"""Lazy arrays that result from other operations."""

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_sde import fill_gaps
from sklearn_sde._dask.graph_copy import independent_copy

HISTORIES = {
    "sliced": lambda v: da.from_array(np.append(0, v), 70)[1:],
    "rechunked": lambda v: da.from_array(v, 70).rechunk(45),
    "delayed": lambda v: da.from_delayed(dask.delayed(np.array)(v), v.shape, float),
    "joined": lambda v: da.concatenate([da.from_array(v[:90]), da.from_array(v[90:]) * 1]),
    "shuffled": lambda v: da.from_array(v[::-1], 70)[np.arange(len(v))[::-1]],
    "overlapped": lambda v: da.from_array(v, 70).map_overlap(np.copy, 3, boundary="none"),
    "persisted": lambda v: (da.from_array(v, 70) * 1).persist(),
}


@pytest.mark.parametrize("make", HISTORIES.values(), ids=HISTORIES)
def test_the_ends_stay_open_whatever_made_the_array(make, gappy):
    gappy[:5] = np.nan
    lazy = fill_gaps(make(gappy), extrapolate=False)
    assert_allclose(lazy, fill_gaps(gappy, extrapolate=False), atol=1e-3)


def test_a_copy_loads_each_chunk_again():
    loaded = []

    def load(block_id=None):
        loaded.append(block_id[0])
        return np.arange(10.0) + block_id[0]

    array = da.map_blocks(load, chunks=((10,) * 3,), meta=np.empty(0))[1:].rechunk(7)
    assert not (array - independent_copy(array, "again")).compute(scheduler="sync").any()
    assert sorted(loaded) == [0, 0, 1, 1, 2, 2]
