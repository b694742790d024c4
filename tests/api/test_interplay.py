"""Particular pairs of options, and arguments that must be lined up, with their right values."""

import json
from contextlib import nullcontext

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pdlfdr
from tests.benchmarks.advice import mixture

RNG = np.random.default_rng(0)
TESTS = mixture(RNG, 0.3, 2.5, 10_000)
P = TESTS["p"]


def typed(p, where, text="ns"):
    return p.map(repr).astype(object).mask(where, text)


@pytest.mark.parametrize(("ratio", "share"), [(1, 1), (4, 1), (1, 0.5), (4, 0.5)])
def test_imputed_rows_are_no_evidence_of_a_step(ratio, share):
    rng = np.random.default_rng(1)
    p = P[(P <= 0.05) | (rng.random(len(P)) * ratio < 1)]
    text = typed(p, (p > 0.05) & (rng.random(len(p)) < share))
    # Where half of the rows above .05 are exact, those show how the others lie.
    with pytest.warns(pdlfdr.GuessworkWarning) if share == 1 else nullcontext():
        row = pdlfdr.summary(text, selection_ratio="auto").iloc[0]
    assert row["selection_ratio_lower"] <= ratio <= row["selection_ratio_upper"]


def test_imputed_rows_count_among_the_significant_by_their_share():
    text = typed(P, (P > 0.05) & (P.index % 2 == 0))
    found = [pdlfdr.summary(p, significance=0.2, pi0=0.7)["fdr_significant"][0] for p in (text, P)]
    assert found[0] == pytest.approx(found[1], rel=0.02)


def test_a_series_by_group_is_matched_by_its_level_names():
    tests = TESTS.assign(a=TESTS.index % 2, b=np.where(TESTS.index % 3, 0, np.nan))
    groups = tests.groupby(["a", "b"], dropna=False)
    totals = groups.size() * [2, 3, 4, 5]
    assert groups.lfdr.summary(n_tests=totals.swaplevel())["n_tests"].tolist() == totals.tolist()
    with pytest.raises(ValueError, match="indexed by"):
        groups.lfdr.summary(n_tests=totals.rename_axis(["a", "c"]))
    with pytest.raises(ValueError, match="looks like a column"):
        tests.lfdr.summary(by="a", n_tests=tests["a"] + 10**6)


GRID = xr.DataArray(P.to_numpy().reshape(4, -1), dims=("t", "x"))


def test_a_slice_of_an_unlabelled_dimension_is_refused():
    with pytest.raises(ValueError, match="no coordinate"):
        GRID.lfdr.fit(dim="x").predict(GRID[2:])


def test_a_candidate_that_sets_dim_keeps_by():
    field = GRID.assign_coords(side=("t", list("aabb")))
    brier = field.lfdr.compare({"plain": {}, "dim": {"dim": ["t", "x"]}}, by="side")["brier"]
    assert brier[0] == pytest.approx(brier[1])


@pytest.mark.odd_data
def test_dim_holds_when_statistics_broadcast():
    data = xr.Dataset({"b": ("x", RNG.normal(0, 0.6, 2000)), "se": ("t", [0.5, 0.7])})
    table = data.lfdr.empirical_null(estimate="b", se="se", dim="x")
    assert table["null_sd"][0] / table["null_sd"][1] == pytest.approx(1.4, rel=0.01)


@pytest.mark.odd_data
def test_a_constant_influence_is_not_widened_by_rounding_noise():
    options = {"n_tests": 3000, "selected_below": 0.05, "cluster": "article", "confidence": 0.95}
    for n in range(150, 160):
        top = pd.DataFrame({"p": np.linspace(1e-4, 0.01, n), "article": np.arange(n) // 10})
        both = pd.concat([top.assign(g=0), top.assign(g=1)]).lfdr.summary(by="g", **options)
        assert_allclose(
            both["fdr_significant_upper"], top.lfdr.summary(**options)["fdr_significant_upper"][0]
        )


@pytest.mark.odd_data
def test_copies_declared_as_clusters_give_the_ratio_interval_of_one():
    copies = pd.concat([pd.DataFrame({"p": P * (1 - 1e-9 * i), "a": P.index}) for i in range(8)])
    found = copies.lfdr.summary(selection_ratio="auto", cluster="a")["selection_ratio_upper"]
    assert_allclose(found, P.lfdr.summary(selection_ratio="auto")["selection_ratio_upper"], 0.15)


@pytest.mark.parametrize(
    ("operation", "options"),
    [
        ("local_fdr", {"selection_at": 0.01}),
        ("local_fdr", {"shrink": True}),
        ("local_fdr", {"pi0": "smoother", "n_tests": 10**5}),
        ("calibrate", {"cluster": "is_null"}),
        ("reliability", {"bins": 3, "bandwidth": 0.1}),
        ("evaluate", {"folds": 3, "score": "p_value"}),
        ("add_p_value", {"confidence": 0.5, "z": "z", "null": "theoretical"}),
        ("add_p_value", {"by": "is_null", "z": "z", "null": "theoretical"}),
        ("empirical_null", {"null": "theoretical", "z": "z"}),
    ],
    ids=str,
)
def test_an_argument_without_effect_is_named(operation, options):
    with pytest.warns(pdlfdr.ArgumentWarning, match=f"{next(iter(options))}= has no effect"):
        getattr(pdlfdr, operation)(TESTS, **options)


def test_overwriting_leaves_nothing_stale_in_silence():
    shifted = TESTS[["z"]] + 0.3
    first = shifted.lfdr.add_p_value(z="z", null="conservative")
    again = first.lfdr.add_p_value(z="z", null="theoretical", overwrite=True)
    assert_allclose(again["direction"], np.sign(shifted["z"]))
    with pytest.warns(pdlfdr.ArgumentWarning, match="keeps 'reject'"):
        TESTS.lfdr.calibrate(alpha=0.2).lfdr.calibrate(pi0=1, overwrite=True)


def test_a_chunked_array_warns_and_fails_as_it_does_in_memory():
    p = xr.DataArray(RNG.random((600, 1000)), dims=("t", "x"))
    p[[3, 590]] *= 0.05
    with pytest.warns(pdlfdr.NullShareWarning, match="families 3, 590"):
        p.chunk(t=10).lfdr.summary(dim="x")
    p[15, 3] = 7
    with pytest.raises(ValueError, match="t=15, x=3"):
        p.chunk(t=70).lfdr.summary()
    few = xr.Dataset({"z": GRID[:, :50] - 0.5}).chunk(t=1)
    with pytest.raises(ValueError, match="no null to use"):
        few.lfdr.add_p_value(z="z", null="empirical", dim="x").compute()


@pytest.mark.parametrize("dim", [None, "x"])
@pytest.mark.parametrize("part", [{"t": slice(0)}, {"x": slice(0)}], ids=str)
def test_an_empty_chunked_array_equals_one_in_memory(part, dim):
    for operation in (pdlfdr.calibrate, pdlfdr.summary):
        found, expected = (operation(a.isel(part), dim=dim) for a in (GRID.chunk(t=2, x=999), GRID))
        xr.testing.assert_equal(found.compute(), expected)


def test_partitions_are_checked_together():
    tests = TESTS.assign(s=np.where(TESTS.index < 5000, P, P**2), z=TESTS["z"] * 2)
    with pytest.warns(pdlfdr.ScoreWarning, match="monotone"):
        pdlfdr.evaluate(dd.from_pandas(tests, npartitions=2), score="s")
    texts = []
    for data in (tests, dd.from_pandas(tests, npartitions=20)):
        with pytest.warns(pdlfdr.NullWarning) as caught:
            np.asarray(pdlfdr.add_p_value(data, z="z")["p_value"])
        texts.append([str(one.message) for one in caught])
    assert texts[0] == texts[1]


@pytest.mark.odd_data
@pytest.mark.parametrize("listed", [False, True])
def test_a_missing_date_moves_no_test_to_another_month(listed):
    dates = pd.to_datetime(["2020-03-15"] * 50 + [None] + ["2020-01-15"] * 30 + ["2020-02-15"] * 40)
    data, key = pd.DataFrame({"p": P[:121], "t": dates, "k": 0}), pd.Grouper(key="t", freq="MS")
    groups = data.groupby(["k", key] if listed else key)
    assert groups.lfdr.summary()["n_tests"].tolist() == [30, 40, 50]
    assert_allclose(groups["p"].lfdr.q_value(), data.lfdr.q_value(by=data["t"].dt.month))


@pytest.mark.parametrize("dtype", ["bool[pyarrow]", "boolean", "string", "category", object])
def test_flags_of_any_type(dtype):
    flags = TESTS["is_null"] & (TESTS.index % 2 == 0)
    expected = TESTS.lfdr.add_p_value(z="z", controls=flags)
    found = TESTS.lfdr.add_p_value(z="z", controls=flags.astype(dtype).mask(~TESTS["is_null"]))
    assert_allclose(found["p_value"], expected["p_value"])


def test_a_categorical_coordinate_on_a_chunked_array():
    key = pd.Categorical(list("uvuv"))
    found, expected = (
        a.assign_coords(t=key).lfdr.local_fdr(by="t") for a in (GRID.chunk(x=999), GRID)
    )
    assert_allclose(found, expected)


def test_large_integer_keys_survive_a_reader_of_doubles():
    fitted = TESTS.assign(id=2**60 + TESTS.index % 2).lfdr.fit(by="id")
    text = json.dumps(json.loads(fitted.to_json(), parse_int=lambda digits: int(float(digits))))
    assert pdlfdr.Calibrator.from_json(text) == fitted


def test_extreme_statistics_keep_their_tails():
    one = pd.DataFrame(index=[0])
    assert_allclose(one.lfdr.add_p_value(t=1e160, df=1.0)["p_value"], 2 / np.pi / 1e160, 1e-9)
    assert_allclose(one.lfdr.add_p_value(f=64.0, df=1.0, df2=1e20)["p_value"], stats.chi2.sf(64, 1))
