"""A Dask-backed array is summarised without being loaded whole."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import pdlfdr
from tests import reference

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
pytestmark = pytest.mark.filterwarnings("error::pdlfdr.LoadWarning")

FIELD = xr.DataArray(reference.draw(3 * 200 * 900)[0].reshape(3, 200, 900), dims=("t", "y", "x"))
FIELD = FIELD.assign_coords(
    y=np.arange(200)[::-1], side=("x", np.resize(["b", "a"], 900)), half=("y", np.arange(200) < 50)
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"by": "side", "confidence": 0.9},
        {"dim": "x", "confidence": 0.9},
        {"dim": ["t", "x"], "by": ["side", "half"], "method": "smooth", "cluster": "t"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_summary_and_the_curves_are_those_of_the_whole(options):
    lazy = FIELD.chunk(y=30, x=500)
    xr.testing.assert_allclose(
        *(data.lfdr.summary(**options).drop_vars("notes") for data in (lazy, FIELD))
    )
    copy = pdlfdr.Calibrator.from_json(lazy.lfdr.fit(**options).to_json())
    xr.testing.assert_allclose(copy.predict(FIELD), FIELD.lfdr.fit(**options).predict(FIELD))


@pytest.mark.slow
def test_families_in_outer_dimensions_need_only_a_slab():
    lazy = xr.DataArray(
        da.random.default_rng(0).random((200, 40_000), chunks=(4, -1)), dims=("y", "x")
    )
    tracemalloc.start()
    try:
        assert lazy.lfdr.summary(dim="x")["pi0"].min() > 0.9
        assert tracemalloc.get_traced_memory()[1] < lazy.nbytes / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "call", [pdlfdr.evaluate, lambda data: data.lfdr.fit(dim="x", shrink=True)]
)
def test_what_loads_the_array_says_so(call):
    with pytest.warns(pdlfdr.LoadWarning, match="54,000 values"):
        call(FIELD[:, :20].chunk(t=1))
