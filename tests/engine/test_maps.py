"""Fields with correlated noise, and their look-alikes. Everything is simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage

import pdlfdr
from pdlfdr.stats.arrays.grid import Grid
from pdlfdr.stats.arrays.segments import ONLY
from pdlfdr.stats.checks.dependence import Field
from tests.benchmarks.maps import as_map, excludes_one, heard, noise
from tests.reference import maps as reference

pytestmark = pytest.mark.odd_data


def field(width, seed=0, shape=(60, 120)):
    return as_map(noise(np.random.default_rng(seed), width, shape))


def kinds(data, operation="summary", **options):
    return set(heard(getattr(data.lfdr, operation), **options)[1])


def with_land(data, fill):
    is_land = noise(np.random.default_rng(9), 3) > 0.3
    return data.assign(p=data["p"].where(~is_land, fill))


LAYOUTS = {
    "masked": lambda data: with_land(data, np.nan),
    "filled": lambda data: with_land(data, 1.0),
    "wrapped": lambda data: data.roll(lon=50, roll_coords=True),
    "descending": lambda data: data.isel(lat=slice(None, None, -1)),
    "unlabelled": lambda data: data.drop_vars(["lat", "lon"]),
    "stacked": lambda data: data.stack(cell=["lat", "lon"]),
    "dates": lambda data: data.isel(lon=slice(None, None, 12)).assign_coords(
        lat=pd.date_range("2000", periods=60)
    ),
    "rounded": lambda data: data.assign(p=data["p"].round(2)),
    "chunked": lambda data: data.chunk(lat=7, lon=50),
    "grouped": lambda data: data.groupby_bins("lat", 2),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_smooth_noise_is_told_from_patches_of_effects(layout):
    rng = np.random.default_rng(1)
    patches = as_map(noise(rng, 0) + 2 * (noise(rng, 5) > 0))
    assert "DependenceWarning" in kinds(LAYOUTS[layout](field(2)))
    assert "DependenceWarning" not in kinds(LAYOUTS[layout](patches))


def test_cells_without_an_order_are_no_neighbours():
    models = field((0.01, 5), shape=(400, 30)).assign_coords(lon=[f"model {i}" for i in range(30)])
    assert "DependenceWarning" not in kinds(models)
    assert "DependenceWarning" not in kinds(field((0.01, 5)), dim="lat")
    identifiers = np.random.default_rng(0).permutation(30)
    assert "DependenceWarning" not in kinds(models.assign_coords(lon=identifiers))
    assert "DependenceWarning" in kinds(models.assign_coords(lon=np.arange(30)))
    assert "DependenceWarning" in kinds(field((0.01, 5), shape=(500, 40)), dim="lon", shrink=True)
    listed = field(0).to_dataframe()
    for column in ("p", "z"):
        assert not kinds(listed.sort_values(column).reset_index(drop=True).to_xarray())


def test_the_warning_names_only_the_smooth_families():
    both = xr.concat([field(0), field(2)], pd.Index(["rough", "smooth"], name="model"))
    for data in (both, both.chunk(model=1)):
        notes = data.lfdr.summary(dim=["lat", "lon"])["notes"].values
        assert ["correlated" in note for note in notes] == [False, True]


def test_the_reach_is_where_the_correlation_of_large_p_values_fades():
    p = field((2, 5), shape=(80, 100))["p"].values
    reach = Field(p.ravel(), ONLY, 1, Grid(p.shape, (0, 1))).reach
    for axis in (0, 1):
        assert reach[axis][0] == pytest.approx(reference.reach(p, axis), abs=1)


def test_the_warning_follows_its_formula_near_the_limit():
    maps = [field(0.68, seed, (40, 50)) for seed in range(30)]
    expected = [reference.is_correlated(one["p"].values) for one in maps]
    assert ["DependenceWarning" in kinds(one, "q_value") for one in maps] == expected
    assert 5 < sum(expected) < 25


@pytest.mark.parametrize("method", ["isotonic", "smooth"])
@pytest.mark.slow
def test_blocks_keep_noise_from_passing_for_effects(method):
    maps = [field(3, seed) for seed in range(40)]
    plain = sum(excludes_one(one.lfdr.summary(method=method)) for one in maps)
    blocked = [heard(one.lfdr.summary, method=method, cluster="auto") for one in maps]
    assert sum(excludes_one(summary) for summary, _ in blocked) <= 4 < plain
    assert sum(bool(said) for _, said in blocked) <= 4


@pytest.mark.parametrize("operation", ["q_value", "pseudo_label", "calibrate", "summary"])
def test_either_remedy_ends_the_warning(operation):
    assert kinds(field(2), operation) == {"DependenceWarning"}
    assert not kinds(field(2), operation, cluster="auto")
    assert not kinds(field(2), operation, pi0=1)


def test_a_given_pi0_leaves_a_note_on_the_intervals():
    assert "too narrow" in field(2).lfdr.summary(pi0=1)["notes"].item()
    assert field(2).lfdr.summary(pi0=1, cluster="auto")["notes"].item() == ""


def test_too_few_or_too_small_blocks_keep_the_warning():
    said = heard(field(15).lfdr.summary, cluster="auto")[1]["DependenceWarning"]
    assert "only about 4 independent blocks" in said
    assert "cluster=" not in said
    data = field(3)
    assert kinds(data, cluster=[data["lat"] // 2, data["lon"] // 2]) == {"DependenceWarning"}
    assert not kinds(data, cluster=[data["lat"] // 15, data["lon"] // 15])


def test_a_variable_named_auto_wins_and_a_table_has_no_blocks():
    data = field(0).assign(auto=lambda d: d["lat"] // 5)
    expected = data.lfdr.summary(cluster=data["lat"] // 5)
    xr.testing.assert_equal(data.lfdr.summary(cluster="auto"), expected)
    with pytest.raises(ValueError, match="needs xarray data"):
        field(0).to_dataframe().lfdr.summary(cluster="auto")


@pytest.mark.slow
def test_smooth_noise_explains_its_steps_and_odd_nulls_but_not_a_real_fault():
    as_tables = set()
    for seed in range(6):
        data = field(8, seed)[["z"]]
        as_tables |= {*data.to_dataframe().lfdr.report(z="z").findings["kind"]}
        assert {*data.lfdr.report(z="z").findings["kind"]} - {"ScoreWarning"} == {
            "DependenceWarning"
        }
    assert "NullWarning" in as_tables
    stepped = field(8)
    stepped["p"] = stepped["p"].where(
        (stepped["p"] > 0.2) | (stepped["p"] < 0.05), stepped["p"] / 4
    )
    assert "StepWarning" in kinds(stepped.to_dataframe())
    assert kinds(stepped) == {"DependenceWarning"}
    assert not kinds(stepped, pi0=1)
    assert kinds(field(1.5)[["z"]] * 1.6, "add_p_value", z="z") == {"NullWarning"}
    assert "NullShareWarning" in kinds(field(3).where(lambda d: d["p"] < 0.6))


def around(z, hole, radius):
    ring = np.pad(np.zeros((2 * hole + 1,) * 2), radius - hole, constant_values=1.0)
    return ("lat", "lon"), ndimage.convolve(z**2, ring / ring.sum(), mode="wrap")


@pytest.mark.parametrize(("width", "hole", "is_safe"), [(0, 0, True), (1, 0, False), (1, 5, True)])
def test_neighbours_as_a_covariate_warn_just_where_they_mislead(width, hole, is_safe):
    rng = np.random.default_rng(0)
    is_real = noise(rng, 6) > 0.85
    z = noise(rng, width) + 2.5 * is_real
    data = as_map(z).assign(x=around(z, hole, hole + 1))
    q, said = heard(data.lfdr.q_value, covariates="x", cluster="auto", null="theoretical")
    assert set(said) == (set() if is_safe else {"CovariateWarning"})
    assert ((~is_real[q.values <= 0.1]).mean() < 0.15) == is_safe


@pytest.mark.parametrize("fill", [-8.21, 5.0, -999.0, 1e20])
@pytest.mark.parametrize("null", [None, "conservative"])
def test_a_fill_value_in_the_tail_is_named(fill, null):
    data = field(0)[["z"]]
    data["z"][:5, :80] = fill
    assert "heap of 400 equal" in heard(data.lfdr.add_p_value, z="z", null=null)[1]["HeapWarning"]


def test_a_cap_on_strong_results_is_no_fill_value():
    rng = np.random.default_rng(0)
    z = rng.normal(size=8000) * np.where(rng.random(8000) < 0.3, 6, 1)
    assert "HeapWarning" not in kinds(
        pd.DataFrame({"z": z.clip(-8.21, 8.21)}), "add_p_value", z="z"
    )


@pytest.mark.parametrize("value", [0.1, 1.9, 4.0])
def test_a_pole_is_no_fault(value):
    z = noise(np.random.default_rng(0), 0)
    z[0], z[-1] = value, -value / 2
    data = as_map(z)
    assert "HeapWarning" in kinds(data, "add_p_value", z="z")  # Its rows end at 0 and 59 degrees.
    data = data.assign_coords(lat=np.linspace(-90, 90, 60))
    assert not kinds(data, "add_p_value", z="z") | kinds(data) | kinds(data.transpose())
    assert "HeapWarning" in kinds(data.to_dataframe(), "add_p_value", z="z")


def test_a_groupby_is_the_same_as_by():
    data = field(0, shape=(12, 10, 20)).assign_coords(
        time=pd.date_range("2000", periods=12, freq="MS")
    )
    expected = data.lfdr.summary(by="time.season")
    xr.testing.assert_equal(data.groupby("time.season").lfdr.summary(), expected)
    fdr = data.lfdr.local_fdr(by="time.quarter")
    assert_allclose(data["p"].resample(time="QS").lfdr.local_fdr(), fdr)
    assert_allclose(pdlfdr.fit(data.groupby("time.quarter")).predict(data), fdr)
    halves = data.groupby_bins("lat", [-1, 3, 7]).lfdr.local_fdr()
    assert_allclose(halves[:, :4], data.isel(lat=slice(4)).lfdr.local_fdr())
    assert halves[:, 8:].isnull().all()
    assert "4 groups" in repr(data.groupby("time.season").lfdr)


@pytest.mark.skipif(not hasattr(xr, "DataTree"), reason="this xarray has no DataTree")
def test_a_tree_is_taken_node_by_node():
    other = xr.Dataset({"height": ("x", [1, 2])})
    tree = xr.DataTree.from_dict({"a": field(0), "b/c": field(2, shape=(50, 80)), "d": other})
    result, said = heard(tree.lfdr.calibrate, alpha=0.1)
    assert said["DependenceWarning"].startswith("Node '/b/c'")
    xr.testing.assert_identical(result["a"].to_dataset(), field(0).lfdr.calibrate(alpha=0.1))
    xr.testing.assert_identical(result["d"].to_dataset(), other)
    assert float(pdlfdr.summary(tree)["b/c"]["n_tests"]) == 4000
    assert tree.lfdr.evaluate(score="p_value")["node"].tolist() == ["/a", "/b/c"]
    assert list(tree.lfdr.fit()) == ["/a", "/b/c"]
    of_z = tree.map_over_datasets(lambda node: node.drop_vars("p", errors="ignore"))
    assert_allclose(of_z.lfdr(z="z").q_value()["a"]["q_value"], result["a"]["q_value"])
    with pytest.raises(KeyError, match="No node"):
        of_z.lfdr.summary()


def test_attributes_record_the_method_and_survive_netcdf(tmp_path):
    chain = field(0).lfdr(method="smooth", weights="lat", cluster="auto", alpha=0.1, confidence=0.9)
    expected = {"method": "smooth", "pi0": "auto", "weights": "lat", "cluster": "auto"}
    expected |= {"alpha": 0.1, "confidence": 0.9}
    for result, name in ((chain.calibrate(), "reject"), (chain.summary(), "n_discoveries")):
        result.to_netcdf(tmp_path / name, engine="scipy")
        stored = xr.load_dataset(tmp_path / name, engine="scipy")
        assert stored[name].attrs.items() >= expected.items()
        assert_allclose(stored[name], result[name])


def test_a_given_pi0_is_no_remedy_for_a_comparison():
    data = field(3).assign(north=lambda d: d["lat"] > 29)
    for call in (
        data.lfdr(by="north").differences,
        data.lfdr(over="lon").trend,
        data.lfdr.reliability,
    ):
        assert "pi0" not in heard(call)[1]["DependenceWarning"]
        assert "DependenceWarning" in heard(call, pi0=1)[1]
    assert not kinds(field(2), "differences", by=data["north"], pi0=1, cluster="auto")
    assert "not compared" in repr(data.lfdr.report(by="north", pi0=1))


def test_smooth_noise_shows_beneath_independent_noise_but_one_sided_patches_do_not_pass_for_it():
    rng = np.random.default_rng(0)
    mixed = as_map(0.85**0.5 * noise(rng, 8) + 0.15**0.5 * noise(rng, 0))
    assert "DependenceWarning" in kinds(mixed)
    z = noise(rng, 0) + 2 * np.sign(noise(rng, 5)) * (noise(rng, 5) > 0)
    assert "DependenceWarning" not in kinds(as_map(z).lfdr.add_p_value(z="z", alternative="less"))


def test_blocks_need_an_unstacked_map():
    stacked = field(4).stack(cell=["lat", "lon"])
    assert "unstack" in heard(stacked.lfdr.summary)[1]["DependenceWarning"]
    with pytest.raises(ValueError, match="unstack"):
        stacked.lfdr.summary(cluster="auto")


@pytest.mark.parametrize("fill", [-8.21, -9999.0])
def test_a_small_heap_in_the_tail_is_named_but_huge_statistics_are_not(fill):
    z = np.random.default_rng(0).normal(size=7200)
    z[:20] = fill
    assert "HeapWarning" in kinds(pd.DataFrame({"z": z}), "add_p_value", z="z")
    z[:200] = np.geomspace(70, 900, 200)
    assert not kinds(pd.DataFrame({"z": z}), "add_p_value", z="z")


@pytest.mark.parametrize("seed", range(3))
def test_a_rolling_mean_holds_the_cells_own_noise(seed):
    data = field(0.5, seed)
    data["x"] = (data["z"] ** 2).rolling(lat=3, lon=3, center=True, min_periods=1).mean()
    assert (
        "own noise"
        in heard(data.lfdr.q_value, covariates="x", null="theoretical")[1]["CovariateWarning"]
    )


def test_a_fill_value_is_named_among_p_values_too():
    data = field(0)[["p"]]
    data["p"][:10] = 2.2e-16
    assert "heap of 1,200" in heard(data.lfdr.summary)[1]["HeapWarning"]
    capped = as_map(4 * noise(np.random.default_rng(0), 0))["p"].clip(min=2.2e-16)
    assert "HeapWarning" not in kinds(capped)


def test_the_empirical_null_notes_that_its_intervals_are_too_narrow():
    assert "too narrow" in field(3).lfdr.empirical_null(z="z")["notes"].item()
    assert "too narrow" not in field(0).lfdr.empirical_null(z="z")["notes"].item()


def test_areas_are_not_taken_for_results():
    for seed in range(10):
        data = field(10, seed)
        assert "InputWarning" not in kinds(data, weights=np.sin(data["lat"] / 19))
    assert "InputWarning" in kinds(field(2), weights=abs(field(2)["z"]), cluster="auto")


def test_cells_of_weight_zero_are_no_independent_blocks():
    data = field(3)
    box = (abs(data["lat"]) < 15) & (data["lon"] < 60)
    assert "DependenceWarning" not in kinds(data, cluster="auto")
    assert "DependenceWarning" in kinds(data, cluster="auto", weights=1.0 * box)
    notes = data.lfdr.summary(weights=1.0 * box)["notes"].item()
    assert f"rows of weight 0 ({int((~box).sum()):,})" in notes
    assert "weight above 0 is" in " ".join(str(data.lfdr.report(weights=1.0 * box)).split())


@pytest.mark.parametrize("cluster", [None, "auto"])
def test_the_opening_of_a_report_says_when_its_intervals_ignore_the_correlation(cluster):
    opening = str(field(2).lfdr.report(pi0=1, cluster=cluster)).partition("\n\n")[0]
    assert ("too narrow" in " ".join(opening.split())) == (cluster is None)
