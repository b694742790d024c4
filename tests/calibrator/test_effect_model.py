"""fit_effects and EffectModel: against add_effects, closed forms, metafor and stored text."""

import json
import pickle
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pdlfdr
from pdlfdr import EffectModel
from pdlfdr.stats.effects import interpolation, points
from tests.benchmarks import effects as benchmark
from tests.benchmarks.effects import HOW, Z, quietly

STORED = Path(__file__).parents[1] / "stored"


def archive(m=900, seed=0):
    """Three groups of simulated estimates, with every column that an option below reads."""
    rng = np.random.default_rng(seed)
    table = benchmark.draw(benchmark.TUNED_ON["sparse normal"], m, rng).eval("z = estimate / se")
    return table.assign(
        g=np.repeat(["a", "b", "c"], [m - 110, 100, 10]),
        article=np.arange(m) // 3,
        noisy=table["se"] * np.sqrt(rng.chisquare(6, m) / 6),
        ratio=np.exp(table["estimate"]),
        low=np.exp(table["estimate"] - Z * table["se"]),
        high=np.exp(table["estimate"] + Z * table["se"]),
        typed=[f"{p:.3f}" if p > 0.001 else "<.001" for p in 2 * stats.norm.sf(abs(table["z"]))],
    )


TABLE = archive()
OPTIONS = {
    "groups": HOW | {"by": "g", "threshold": 0.5, "replication_se": "noisy", "prefix": "x_"},
    "shrunk": HOW | {"by": "g", "shrink": True, "se": "noisy", "df": 6, "min_effect": 0.3},
    "selected": {"z": "z", "selection_ratio": 3, "cluster": "article", "confidence": 0.8},
    "auto": HOW | {"selection_ratio": "auto", "signed": False, "by": "g"},
    "cut": HOW | {"selected_below": 0.2, "se": "noisy", "df": 6},
    "absent": {"z": "z", "n_tests": 2000},
    "null": HOW | {"null": "empirical", "by": "g", "replication_se": 1.0},
    "ratios": {"estimate": "ratio", "interval": ("low", "high"), "log": True, "threshold": 1.1},
    "typed": {"p": "typed", "decimals": "auto", "selection_ratio": 2},
}


def reopened(model):
    return EffectModel.from_json(model.to_json())


@pytest.mark.odd_data
@pytest.mark.parametrize("name", OPTIONS)
def test_on_the_fitted_rows_it_equals_add_effects_also_after_storage(name):
    model = TABLE.lfdr.fit_effects(**OPTIONS[name])
    expected = TABLE.lfdr.add_effects(**OPTIONS[name])
    fitted = expected.iloc[:, -1].notna()
    for copy in (reopened(model), pickle.loads(pickle.dumps(model))):
        assert copy == model
        assert hash(copy) == hash(model)
        assert repr(copy) == repr(model)
        assert_frame_equal(copy.summary(), model.summary(), check_exact=True)
        result = copy.predict(TABLE)
        assert_frame_equal(result[fitted], expected[fitted], rtol=1e-9)
        assert result.iloc[:, -1][~fitted].notna().all() or name == "null"
    assert len(model.to_json()) < 50_000 * len(model.summary())


def test_a_large_family_too(monkeypatch):
    monkeypatch.setattr(points, "LARGE", 100)
    monkeypatch.setattr(interpolation, "LARGE", 100)
    how = {"z": "z", "null": "theoretical"}
    model = reopened(TABLE.lfdr.fit_effects(**how))
    assert '"on_lattice":true' in model.to_json()
    assert_frame_equal(model.predict(TABLE), TABLE.lfdr.add_effects(**how), rtol=1e-9)


@pytest.mark.odd_data
def test_placeholders_under_a_fitted_null_stay_missing():
    table = TABLE.assign(z=TABLE["z"].mask(TABLE.index < 100, 0))
    model = reopened(table.lfdr.fit_effects(z="z", null="empirical"))
    assert_frame_equal(model.predict(table), table.lfdr.add_effects(z="z", null="empirical"))


@pytest.mark.odd_data
@pytest.mark.parametrize("name", ["groups", "null"])
@pytest.mark.parametrize("most_rows", [10**6, 800])
def test_dask_and_xarray_agree(name, most_rows):
    options = OPTIONS[name]
    table = TABLE.drop(columns="typed")
    model = table.lfdr.fit_effects(**options)
    expected = model.predict(table).select_dtypes("number")
    lazy = dd.from_pandas(table, npartitions=3)
    with dask.config.set({"pdlfdr.most-rows": most_rows}):
        assert_frame_equal(model.predict(lazy).compute()[expected.columns], expected)
        again = pdlfdr.fit_effects(lazy, **options).predict(table)
    assert_frame_equal(again[expected.columns], expected, rtol=1e-6)
    for grid in (table.to_xarray(), table.to_xarray().chunk(index=400)):
        result = grid.lfdr.fit_effects(**options).predict(grid).to_dataframe()
        assert_allclose(result[expected.columns], expected, 1e-6)


@pytest.mark.odd_data
def test_a_family_too_large_to_move_is_fitted_where_it_is():
    options = HOW | {"null": "empirical"}
    lazy = dd.from_pandas(TABLE[["estimate", "se"]], npartitions=3)
    with dask.config.set({"pdlfdr.most-rows": 100}):
        model = pdlfdr.fit_effects(lazy, **options)
        means = model.predict(lazy)["posterior_mean"].compute()
    assert_allclose(means, TABLE.lfdr.add_effects(**options)["posterior_mean"], atol=1e-3)


@pytest.mark.odd_data
def test_the_dimensions_of_a_grid_are_matched_by_their_labels():
    grid = (
        TABLE[["estimate", "se"]]
        .set_axis(pd.MultiIndex.from_product([[*"xyz"], range(300)], names=["k", "i"]))
        .to_xarray()
    )
    model = reopened(grid.lfdr.fit_effects(**HOW, dim="i"))
    expected = grid.lfdr.add_effects(**HOW, dim="i").sel(k=["z", "x"])
    assert_allclose(model.predict(grid.sel(k=["z", "x"]))["s_value"], expected["s_value"])


NORMAL = pd.DataFrame(
    {"estimate": stats.norm.ppf((np.arange(4000) + 0.5) / 4000, 2, 5**0.5), "se": 1}
)
MODEL = NORMAL.lfdr.fit_effects(**HOW)
NEW = pd.DataFrame(
    {"estimate": [4.0, 6, -2.5], "se": [1, 1, 1], "cost": [3, 7, -1.0], "r": [0.5, 3, 1]}
)


def test_thresholds_and_repeats_are_those_of_the_normal_model():
    # With effects N(2, 2²), the posterior is N(0.4 + 0.8 b, 0.8).
    effect = stats.norm(0.4 + 0.8 * NEW["estimate"], 0.8**0.5)
    result = MODEL.predict(NEW, threshold="cost", replication_se="r", confidence=0.9)
    assert_allclose(result["probability_above"], effect.sf(NEW["cost"]), atol=0.06)
    assert_allclose(result["probability_above"] + result["probability_below"], 1)
    sd = np.hypot(0.8**0.5, NEW["r"])
    success = stats.norm.sf(Z * NEW["r"], abs(effect.mean()), sd)
    assert_allclose(result["replication_probability"], success, atol=0.04)
    ends = stats.norm.interval(0.9, effect.mean(), sd)
    assert_allclose(result[["replication_lower", "replication_upper"]].T, ends, atol=0.2)


def test_a_threshold_of_zero_gives_the_signs_and_an_equal_error_the_exact_repeat():
    plain = TABLE.lfdr.add_effects(**HOW)
    result = TABLE.lfdr.add_effects(**HOW, threshold=0, replication_se="se")
    right = result["probability_above"].where(
        result["posterior_mean"] > 0, result["probability_below"]
    )
    assert_allclose(1 - right, plain["local_fsr"], atol=1e-9)
    assert_allclose(result["replication_probability"], plain["replication_probability"], atol=1e-5)


def test_questions_of_ratios_are_those_of_their_logarithms_and_may_be_missing():
    cost = pd.Series(0.2, TABLE.index).mask(TABLE.index == 0)
    logs = TABLE.lfdr.add_effects(**HOW, threshold=cost, replication_se=cost)
    ratios = TABLE.lfdr.add_effects(
        estimate="ratio",
        log_se="se",
        null="theoretical",
        threshold=np.exp(cost),
        replication_se=cost,
    )
    assert_allclose(ratios["probability_below"], logs["probability_below"], atol=1e-6)
    assert_allclose(np.log(ratios["replication_upper"]), logs["replication_upper"], atol=1e-5)
    assert logs.iloc[0].isna().sum() == 5
    with pytest.raises(ValueError, match="replication_se="):
        TABLE.lfdr.add_effects(**HOW, replication_se=0.0)


@pytest.mark.parametrize("factor", [0.3, 2])
@pytest.mark.parametrize("name", ["sparse normal", "off centre", "sized to effects"])
def test_the_interval_of_a_repeat_covers(name, factor):
    result = benchmark.repeats(benchmark.TUNED_ON[name], 2000, factor)
    assert 0.93 <= result["coverage"] <= 0.97
    assert abs(result["excess of replications"]) < 0.02


@pytest.mark.odd_data
@pytest.mark.parametrize("case", json.loads((STORED / "metafor.json").read_text())["cases"])
def test_the_pooled_effect_is_that_of_metafor(case):
    """The stored values are those of rma(method="REML"), from tests/stored/metafor.R."""
    table = pd.DataFrame({"estimate": case["estimate"], "se": case["se"]})
    columns = ["effect_mean", "effect_mean_lower", "effect_mean_upper", "effect_sd"]
    assert_allclose(
        table.lfdr.fit_effects(**HOW).summary()[columns].iloc[0], case["fit"], 0.002, 2e-4
    )
    ratios = table.lfdr.fit_effects(estimate=np.exp(table["estimate"]), log_se="se").summary()
    assert_allclose(np.log(ratios[columns[:3]].iloc[0]), case["fit"][:3], 0.002, 2e-4)


def test_the_pooled_effect_allows_for_selection_and_for_clusters():
    rng = np.random.default_rng(0)
    effect = (rng.random(20_000) < 0.3) * rng.normal(2, 1, 20_000)
    table = pd.DataFrame({"estimate": rng.normal(effect), "se": 1.0})
    printed = table[(table["estimate"].abs() > Z) | (rng.random(len(table)) < 0.2)]
    row = printed.lfdr.fit_effects(**HOW, selection_ratio=5).summary().iloc[0]
    assert row["effect_mean_lower"] < effect.mean() < row["effect_mean_upper"] < 0.7
    assert row["effect_sd"] == pytest.approx(effect.std(), rel=0.05)
    once, copied = (
        quietly(pdlfdr.fit_effects, rows, **HOW, cluster=rows.index)[0].summary().iloc[0]
        for rows in (table[:500], table.loc[np.arange(500).repeat(4)])
    )
    assert_allclose(copied[1:5].astype(float), once[1:5].astype(float), 0.02)


def test_a_small_table_s_report_leads_with_the_pooled_effect():
    case = json.loads((STORED / "metafor.json").read_text())["cases"][2]
    table = pd.DataFrame({"ratio": np.exp(case["estimate"]), "se": case["se"]})
    report = table.lfdr.report(estimate="ratio", log_se="se")
    mean, lower, upper = np.exp(case["fit"][:3])
    lead = (
        f"The pooled ratio of 37 estimates is {mean:.2f} (95% interval: {lower:.2f} to {upper:.2f})"
    )
    assert lead in " ".join(str(report).split())[:150]
    assert "restricted maximum likelihood" in report.methods
    assert "pooled" not in str(NORMAL.lfdr.report(**HOW))


def test_new_rows_may_have_other_columns_and_kinds_of_statistic():
    expected = MODEL.predict(NEW)["posterior_mean"]
    other = NEW.rename(columns={"estimate": "b", "se": "v"})
    assert_allclose(MODEL.predict(other, estimate="b", variance="v")["posterior_mean"], expected)
    of_z = NORMAL.lfdr.fit_effects(z="estimate", null="theoretical")
    tenfold = of_z.predict(10 * NEW, estimate="estimate", se="se")
    assert_allclose(tenfold["posterior_mean"], 10 * expected)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"z": "estimate"}, ValueError, "standard errors"),
        ({"estimate": "r", "log_se": "se"}, ValueError, "fitted to differences"),
        ({"by": "r"}, ValueError, "without groups"),
        ({"se": "absent"}, KeyError, "absent"),
        ({"shrink": True}, TypeError, "shrink"),
    ],
)
def test_what_cannot_be_scored_is_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        MODEL.predict(NEW, **arguments)


@pytest.mark.odd_data
def test_an_unseen_group_and_a_forgotten_array_are_named():
    with pytest.raises(ValueError, match=r"EffectModel has not seen.*'d'"):
        TABLE.lfdr.fit_effects(**HOW, by="g").predict(TABLE[:1].assign(g="d"))
    with pytest.raises(ValueError, match="se= was not a column"):
        TABLE.lfdr.fit_effects(estimate="estimate", se=TABLE["se"] * 2).predict(TABLE)


@pytest.mark.parametrize("row", [{"estimate": 40, "se": 1}, {"estimate": 200, "se": 100}])
def test_a_row_far_outside_the_fit_warns(row):
    with pytest.warns(pdlfdr.InputWarning, match=r"far outside.*'x'"):
        MODEL.predict(pd.DataFrame(row, ["x"]))


def test_a_clear_result_is_not_denied_by_an_archive_of_noise():
    noise = pd.DataFrame({"z": np.random.default_rng(0).normal(size=500)})
    result = noise.lfdr.fit_effects(z="z").predict(pd.DataFrame({"z": [2.5, 6.5]}))
    assert result["local_fsr"][0] > 0.9
    assert result["local_fsr"][1] < 0.05


@pytest.mark.odd_data
@pytest.mark.parametrize("n", [0, 1, 2])
@pytest.mark.parametrize("by", [None, "g"])
def test_tiny_tables(n, by):
    model = reopened(TABLE[:n].lfdr.fit_effects(**HOW, by=by))
    assert_frame_equal(model.predict(TABLE[:n]), TABLE[:n].lfdr.add_effects(**HOW, by=by))
    assert model.summary()["n_tests"].sum() == n
    assert "EffectModel" in repr(model) + model._repr_html_()


@pytest.mark.odd_data
@pytest.mark.parametrize("name", OPTIONS)
def test_version_1_opens_and_predicts_what_it_did(name):
    stored = json.loads((STORED / "effect_models_v1.json").read_text())[name]
    model = EffectModel.from_json(json.dumps(stored["model"]))
    result = model.predict(pd.DataFrame(stored["new"]))
    assert_allclose(
        result[list(stored["predicted"])].T, np.array([*stored["predicted"].values()], float), 1e-6
    )
    assert json.loads(model.to_json())["distributions"] == stored["model"]["distributions"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (MODEL.to_json()[:-9], "damaged"),
        (pdlfdr.fit([0.01, 0.5], pi0=0.5).to_json(), "not the JSON of an EffectModel"),
        (MODEL.to_json().replace('"version":1', '"version":99'), "newer"),
    ],
    ids=["cut short", "a Calibrator", "newer"],
)
def test_other_text_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        EffectModel.from_json(text)


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.odd_data
@settings(max_examples=150)
@given(st.sampled_from(["shrunk", "selected", "null"]), st.data())
def test_damaged_text_is_refused_or_gives_probabilities(name, data):
    stored = json.loads((STORED / "effect_models_v1.json").read_text())[name]
    every = list(places(stored["model"]))
    node, key = every[data.draw(st.integers(0, len(every) - 1))]
    node[key] = data.draw(st.sampled_from([None, -1.0, 0.0, 1e300, np.nan, "x", [], {}, True]))
    try:
        result = EffectModel.from_json(json.dumps(stored["model"])).predict(
            pd.DataFrame(stored["new"])
        )
    except (ValueError, KeyError):
        return
    assert result.filter(like="local_fsr").dropna().stack().between(0, 1).all()


@pytest.mark.odd_data
@pytest.mark.parametrize("mean", [0.2, 1.5])
def test_the_pooled_interval_covers_with_clusters_however_clear_the_effects(mean):
    rng = np.random.default_rng(0)
    lab = np.arange(200 * 120) // 8
    estimate = rng.normal(mean + rng.normal(0, 0.3, len(lab))[lab], 0.15)
    table = pd.DataFrame({"estimate": estimate, "se": 0.15})
    summary = table.lfdr.fit_effects(**HOW, by=lab // 15, cluster=lab).summary()
    assert 0.91 <= summary.eval("effect_mean_lower < @mean < effect_mean_upper").mean() <= 0.99


@pytest.mark.odd_data
def test_the_largest_study_stays_in_the_pooled_effect():
    table = pd.DataFrame({"estimate": [0.25] + [0.2] * 9, "se": [0.005] + [0.3] * 9})
    expected = np.average(table["estimate"], weights=table["se"] ** -2)
    assert table.lfdr.fit_effects(**HOW).summary()["effect_mean"].item() == pytest.approx(expected)


@pytest.mark.parametrize("se", [0.4, 3])
def test_an_archive_with_one_error_scores_rows_with_another(se):
    new = pd.DataFrame({"estimate": [4.0], "se": se})
    exact = (2 * se**2 + 4 * 4) / (se**2 + 4)
    assert MODEL.predict(new)["posterior_mean"].item() == pytest.approx(exact, abs=0.06)


def test_a_family_that_was_too_small_to_fit_warns_when_it_scores():
    model = quietly(pdlfdr.fit_effects, TABLE[:2], **HOW)[0]
    with pytest.warns(pdlfdr.SmallFamilyWarning, match="not shrunk"):
        reopened(model).predict(TABLE[:1])


def test_a_repeat_s_error_is_on_the_scale_of_the_ratio_s():
    chain = TABLE.eval("own = ratio * se").lfdr(
        estimate="ratio", ratio_se="own", null="theoretical"
    )
    exact, planned = (chain.add_effects(replication_se=se) for se in (None, "own"))
    assert_allclose(planned["replication_probability"], exact["replication_probability"], atol=1e-5)


@pytest.mark.odd_data
def test_the_pooled_interval_covers_where_one_cluster_is_large():
    rng = np.random.default_rng(0)
    lab = (21 * np.arange(150)[:, None] + np.r_[[0] * 40, 1:21]).ravel()
    table = pd.DataFrame(
        {"estimate": rng.normal(rng.normal(0.2, 0.2, 3150)[lab], 0.15), "se": 0.15}
    )
    summary = table.lfdr.fit_effects(**HOW, by=lab // 21, cluster=lab).summary()
    assert summary.eval("effect_mean_lower < 0.2 < effect_mean_upper").mean() > 0.85
    alone = table[:60].lfdr.fit_effects(**HOW, cluster=np.zeros(60)).summary()
    assert alone["effect_mean_lower"].isna().all()


@pytest.mark.odd_data
def test_the_pooled_effect_of_top_hits_is_not_drawn_to_zero():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.1, 0.4, 8000)
    table = pd.DataFrame({"estimate": rng.normal(0.2, np.hypot(0.15, se)), "se": se})
    hits = table[(table["estimate"] / se).abs() > Z]
    row = hits.lfdr.fit_effects(**HOW, n_tests=len(table)).summary().iloc[0]
    assert row["effect_mean"] == pytest.approx(0.2, abs=0.015)


def test_a_default_in_another_unit_is_refused():
    model = NORMAL.lfdr.fit_effects(z="estimate", null="theoretical", threshold=1.0)
    with pytest.raises(ValueError, match="threshold= is in another unit"):
        model.predict(NEW, estimate="estimate", se="se")
    assert "probability_above" not in model.predict(
        NEW, estimate="estimate", se="se", threshold=None
    )
