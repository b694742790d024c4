"""xarray input gives pandas' numbers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import pdlfdr
from tests import reference

pytestmark = pytest.mark.odd_data
DIMS = ("time", "lat", "lon")
NEW = ["pseudo_label", "local_fdr", "q_value", "local_fdr_lower", "local_fdr_upper", "reject"]


def make(shape=(8, 6, 10), seed=0):
    rng = np.random.default_rng(seed)
    p, null = (a.reshape(shape) for a in reference.draw(np.prod(shape), 0.6, seed))
    p = np.where(rng.random(shape[1:]) < 0.1, np.nan, p.round(3) + 1e-4 * (p < 0.5))
    coords = {
        "time": pd.date_range("2000", periods=shape[0], freq="2MS"),
        "lat": ("lat", np.linspace(60, -60, shape[1]), {"units": "degrees_north"}),
        "lon": np.arange(shape[2]) * 10.0,
        "band": ("lat", np.resize(["north", "south"], shape[1])),
    }
    variables = {
        "p": (DIMS, p, {"units": "1", "source": "simulated"}),
        "is_null": (DIMS, null),
        "region": (("lon", "lat"), rng.integers(3, size=(shape[2], shape[1]))),
    }
    return xr.Dataset(variables, coords, {"title": "simulated field"})


def as_frame(ds):
    frame = ds.to_dataframe(list(ds["p"].dims)).reset_index()
    return frame.assign(
        **{
            "time.season": ds["time.season"]
            .broadcast_like(ds["p"])
            .transpose(*ds["p"].dims)
            .values.ravel()
        }
    )


@pytest.mark.slow
@given(
    st.tuples(*[st.integers(1, 5)] * 3),
    st.permutations(DIMS),
    st.lists(st.sampled_from(DIMS), unique=True, min_size=1),
    st.lists(st.sampled_from(["band", "region", "time.season"]), unique=True),
    st.sampled_from([{}, {"pi0": 0.7}, {"decimals": 3}, {"selected_below": 0.5}]),
)
def test_calibrate_and_summary_equal_pandas(shape, order, dim, by, options):
    ds = make(shape, sum(shape)).transpose(*order)
    keys = by + [name for name in order if name not in dim]
    levels = {"alpha": 0.3, "confidence": 0.9, **options}
    result = ds.lfdr.calibrate(by=by, dim=dim, **levels)
    expected = as_frame(ds).lfdr.calibrate(by=keys, **levels)
    for name in NEW:
        assert result[name].dims == tuple(order)
        assert_array_equal(result[name].values.ravel(), expected[name])
    summary = ds.lfdr.summary(by=by, dim=dim, **levels)
    table = as_frame(ds).lfdr.summary(by=keys, **levels)
    places = {key.removeprefix("time."): ("family", table[key].to_numpy()) for key in keys}
    picked = summary.sel({name: xr.Variable(*place) for name, place in places.items()})
    for name in table.columns[len(keys) :]:
        assert_array_equal(np.ravel(picked[name]), table[name].to_numpy())


@pytest.mark.parametrize("options", [{}, {"method": "smooth"}, {"shrink": True}], ids=str)
def test_the_other_operations_equal_pandas(options):
    ds = make()
    frame = as_frame(ds)
    grid, flat = (
        {"dim": ["lat", "lon"], "by": "band", **options},
        {"by": ["band", "time"], **options},
    )
    extra = {"labels": "is_null", "cluster": "lon"}
    for function in (pdlfdr.reliability, pdlfdr.evaluate):
        assert_frame_equal(function(ds, **grid), function(frame, **flat))
        assert_frame_equal(function(ds, **grid, **extra), function(frame, **flat, **extra))
    name = "q_value_reliability"
    found = ds.lfdr.assess(**grid, cluster="lon")[name].values.ravel()
    assert_allclose(found, frame.lfdr.assess(**flat, cluster="lon")[name])
    shares = ds.lfdr.null_proportion(**grid)
    assert shares.dims == ("band", "time")
    assert_allclose(shares.values.ravel(), frame.lfdr.null_proportion(**flat))
    calibrator = pdlfdr.Calibrator.from_json(ds.lfdr.fit(**grid).to_json())
    xr.testing.assert_equal(calibrator.predict(ds), ds.lfdr.local_fdr(**grid))
    assert calibrator.predict(ds).attrs["method"] == options.get("method", "isotonic")
    assert_allclose(calibrator.predict(frame), frame.lfdr.local_fdr(**flat))
    one_time = ds.isel(time=3)
    assert_allclose(calibrator.predict(one_time), calibrator.predict(ds)[3])


def test_coordinates_and_attributes_are_kept_and_results_named():
    ds = make()
    result = ds.lfdr.calibrate(alpha=0.2, confidence=0.9)
    xr.testing.assert_identical(result.drop_vars(NEW), make())
    xr.testing.assert_identical(ds, make())
    assert len({result[name].attrs["long_name"] for name in NEW}) == len(NEW)
    values = ds["p"].lfdr.local_fdr()
    named = {"source": "simulated", "long_name": "local false discovery rate"}
    assert values.attrs == named | {"method": "isotonic", "pi0": "auto"}
    assert values["lat"].attrs == ds["lat"].attrs
    assert list(ds["p"].lfdr.calibrate(columns="q_value")) == ["p", "q_value"]
    assert ds.lfdr.summary()["n_tests"] == ds["p"].count()


def test_results_survive_netcdf(tmp_path):
    ds = make()
    for i, result in enumerate(
        [ds.lfdr.calibrate(alpha=0.2), ds.lfdr.summary(dim="time", by="band")]
    ):
        result.to_netcdf(tmp_path / f"{i}.nc", engine="scipy")
        loaded = xr.load_dataset(tmp_path / f"{i}.nc", engine="scipy")
        xr.testing.assert_identical(loaded, result)
        assert i or loaded["reject"].dtype == bool


def test_add_p_value_broadcasts():
    from scipy import stats

    ds = xr.Dataset({"t": (("x", "y"), [[1.0, -2, 3], [0, 4, np.nan]]), "df": ("x", [5, 50])})
    found = ds.lfdr.add_p_value(t="t", df="df")["p_value"]
    assert found.dims == ("x", "y")
    assert_allclose(found, 2 * stats.t.sf(abs(ds["t"]), [[5], [50]]))


def test_a_key_in_another_order_is_aligned():
    ds = make()
    flipped = ds["region"].isel(lat=slice(None, None, -1))
    xr.testing.assert_equal(ds.lfdr.local_fdr(by=flipped), ds.lfdr.local_fdr(by="region"))
    with pytest.raises(ValueError, match="does not line up"):
        ds.lfdr.local_fdr(by=flipped.isel(lat=slice(3)))


def test_unknown_names_list_the_known_ones():
    with pytest.raises(ValueError, match=r"dim='depth'.*'time', 'lat', 'lon'"):
        make().lfdr.local_fdr(dim="depth")
    for argument in ("p", "by"):
        with pytest.raises(KeyError, match=rf"{argument}='depth'.*'region'"):
            make().lfdr.local_fdr(**{argument: "depth"})
    with pytest.raises(ValueError, match=r"time=2000-01-01.*lat=60.*lon=0"):
        (make()["p"].fillna(1) + 1).lfdr.local_fdr()


@pytest.mark.parametrize(
    "chunks", [{"time": 3}, {"lat": 2, "lon": 4}, {"time": 1, "lon": 7}], ids=str
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dim": "time"},
        {"dim": ["lat", "lon"], "by": "region"},
        {"dim": ["lat", "lon"], "shrink": True},
    ],
    ids=str,
)
def test_dask_arrays_stay_lazy_and_chunks_change_nothing(chunks, options):
    dask = pytest.importorskip("dask")

    def refuse(*args, **kwargs):
        raise AssertionError("computed too early")

    ds = make()
    calibrator = ds.lfdr.fit(**options)

    def chain(data):
        data = data.lfdr.add_p_value(z="p", prefix="z_").lfdr.calibrate(alpha=0.2, **options)
        data = data.lfdr.calibrate(alpha=0.2, **options).lfdr.assess(**options)
        return data.assign(predicted=calibrator.predict(data))

    with dask.config.set(scheduler=refuse):
        lazy = chain(ds.chunk(chunks))
    assert all(variable.chunks for variable in lazy.data_vars.values())
    xr.testing.assert_identical(lazy.compute(), chain(ds))
    xr.testing.assert_identical(
        ds.chunk(chunks).lfdr.summary(**options).compute(), ds.lfdr.summary(**options)
    )
