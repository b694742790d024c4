"""``weights=``, against tables in which each row is repeated, and against simulated truth."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pdlfdr
from tests.benchmarks.maps import heard
from tests.reference.maps import weighted_pi0

pytestmark = pytest.mark.odd_data


def table(seed=0, size=3000):
    """Heavy rows are null less often: 40% against 90%."""
    rng = np.random.default_rng(seed)
    w = rng.choice([1, 6], size, p=[0.75, 0.25])
    is_null = rng.random(size) < np.where(w > 1, 0.4, 0.9)
    z = rng.normal(size=size) + 3.5 * ~is_null
    p = 2 * stats.norm.sf(abs(z))
    return pd.DataFrame({"p": p, "z": z, "w": w, "null": is_null, "g": rng.integers(2, size=size)})


TRUE_PI0 = (0.75 * 0.9 + 1.5 * 0.4) / 2.25
FORMS = {
    "exact": (lambda p: p, {}),
    "tied": (lambda p: p.round(2).clip(lower=0.01), {}),
    "rounded": (lambda p: p.round(2), {"decimals": 2}),
    "printed": (lambda p: p.map("{:.1e}".format), {"decimals": "auto"}),
    "discrete": (lambda p: p, {"p_lower": "lower"}),
    "typed": (lambda p: p.astype(object).mask((p > 0.05) & (p.index % 4 == 0), "ns"), {}),
    "selected": (lambda p: p, {"selection_ratio": 3}),
    "cut": (lambda p: p, {"selected_below": 0.3}),
}


@settings(max_examples=40)
@given(st.integers(0, 99), st.sampled_from(list(FORMS)), st.sampled_from([None, "g"]))
def test_whole_weights_are_repeated_rows(seed, form, by):
    printed, options = FORMS[form]
    rows = table(seed, 300).assign(lower=lambda t: t["p"] / 2, p=lambda t: printed(t["p"]))
    options = options | {"pi0": 0.7, "by": by}
    repeated = rows.loc[rows.index.repeat(rows["w"])]
    expected = repeated.lfdr.calibrate(**options)
    weighted = rows.lfdr.calibrate(weights=rows["w"] * 1e-9, **options)
    columns = ["pseudo_label", "local_fdr", "q_value"]
    assert_allclose(weighted[columns], expected[columns].groupby(level=0).first(), 1e-7)
    rates = ["local_fdr_at_significance"]
    assert_allclose(
        rows.lfdr.summary(weights="w", **options)[rates], repeated.lfdr.summary(**options)[rates]
    )


def test_the_estimates_and_counts_by_their_formulas():
    rows = table()
    w, p = rows["w"], rows["p"]
    pi0 = weighted_pi0(p, w)
    summary = rows.lfdr.summary(weights="w").iloc[0]
    assert summary["pi0"] == pytest.approx(pi0)
    assert summary["fdr_significant"] == pytest.approx(
        pi0 * 0.05 / np.average(p <= 0.05, weights=w)
    )
    assert summary["n_tests"] == len(rows)
    assert summary["n_significant"] == (p <= 0.05).sum()
    assert summary["n_discoveries"] == (rows.lfdr.local_fdr(weights="w") <= 0.2).sum()
    assert pdlfdr.expectation(lambda p, y: p, rows, weights="w") == pytest.approx(
        np.average(p, weights=w)
    )


@pytest.mark.parametrize(
    "options", [{}, {"method": "smooth"}, {"selection_ratio": "auto"}, {"shrink": True}]
)
@pytest.mark.parametrize("form", ["exact", "rounded", "typed"])
@pytest.mark.slow
def test_a_weight_of_zero_takes_no_part_and_gets_a_result(form, options):
    printed, declared = FORMS[form]
    rows = table().assign(p=lambda t: printed(t["p"]))
    rows.loc[:499, "w"] = 0
    rows.loc[:99, "p"] = 1e-9
    options = options | declared | {"weights": "w", "by": "g", "confidence": 0.9}
    whole, rest = (one.lfdr.calibrate(**options).filter(regex="_") for one in (rows, rows[500:]))
    assert_allclose(whole[500:], rest, 1e-7)
    assert whole.notna().all().all()
    if form != "typed":
        assert_allclose(whole["local_fdr"], rows[500:].lfdr.fit(**options).predict(rows), 1e-7)


def test_a_weightless_row_above_all_others_has_the_q_value_pi0():
    q = pdlfdr.q_value([0.01, 0.2, 0.9], weights=[1, 2, 0], pi0=0.5)
    assert_allclose(q, [0.015, 0.1, 0.5])


def test_equal_weights_change_nothing():
    rows = table()
    plain = rows.lfdr.summary(by="g", confidence=0.9)
    assert rows.lfdr.summary(by="g", confidence=0.9, weights=0.1 + rows["g"]).equals(plain)


@pytest.mark.parametrize("method", ["isotonic", "smooth"])
def test_intervals_cover_the_weighted_truth(method):
    rows = pd.concat([table(seed, 1500).assign(g=seed) for seed in range(150)])
    summary = rows.lfdr.summary(by="g", weights="w", method=method, confidence=0.95)
    assert summary["pi0"].mean() == pytest.approx(TRUE_PI0, abs=0.03)
    significant = rows.query("p <= 0.05")
    truth = {
        "pi0": TRUE_PI0,
        "fdr_significant": np.average(significant["null"], weights=significant["w"]),
    }
    for name, value in truth.items():
        assert (
            summary[f"{name}_lower"].le(value) & summary[f"{name}_upper"].ge(value)
        ).mean() > 0.9


def test_differences_and_trend_compare_the_weighted_shares():
    """The parts differ only in which rows are heavy."""
    rows = table(size=20_000)
    rows["w"] = rows["w"].where(rows["g"] == 1, 1)
    gap = TRUE_PI0 - (0.75 * 0.9 + 0.25 * 0.4)
    difference = rows.lfdr.differences(by="g", column="pi0", reference=0, weights="w").iloc[1]
    trend = rows.lfdr.trend(over="g", column="pi0", weights="w").iloc[0]
    assert difference["difference_lower"] < gap < difference["difference_upper"] < 0
    assert trend["slope_lower"] < gap < trend["slope_upper"] < 0
    assert rows.lfdr.differences(by="g", column="pi0")["p_value"].min() > 0.05


def test_like_families_seldom_differ():
    rows = pd.concat([table(seed, 1500).assign(g=seed) for seed in range(200)])
    found = rows.lfdr.differences(by="g", weights="w")
    error = (found["difference_upper"] - found["difference"]) / stats.norm.isf(0.025 / 200)
    assert 0.8 < found["difference"].std() / error.mean() < 1.1


@pytest.mark.parametrize("labels", [None, "null"])
def test_a_score_is_judged_on_the_weighted_tests(labels):
    rows = table(size=20_000)
    ratio = np.cosh(3.5 * rows["z"]) * np.exp(-(3.5**2) / 2)
    for name, pi0 in {"right": TRUE_PI0, "unweighted": 0.775}.items():
        rows[name] = pi0 / (pi0 + (1 - pi0) * ratio)
    rows.loc[:99, "w"] = 0
    options = {"weights": "w", "labels": labels, "score": ["right", "unweighted"]}
    right, unweighted = rows.lfdr.evaluate(pi0=TRUE_PI0, **options)["brier"]
    truth = np.average((rows["right"] - rows["null"]) ** 2, weights=rows["w"])
    assert right == pytest.approx(truth, abs=0.006)
    assert right < unweighted
    assert rows.lfdr.assess(bins="isotonic", **options)["right_reliability"][100:].notna().all()
    assert rows.lfdr.compare(weights="w", labels=labels)["brier"].min() == pytest.approx(
        truth, abs=0.01
    )


def test_the_histogram_shows_the_weighted_density():
    rows = table()
    ax = rows.lfdr.plot.hist(weights="w", bins=10)
    expected = np.histogram(rows["p"], 10, (0, 1), weights=rows["w"], density=True)[0]
    assert_allclose([bar.get_height() for bar in ax.containers[0]], expected)
    plt.close(ax.figure)


def test_a_calibrator_and_a_report_say_that_they_are_weighted():
    rows = table()
    stored = pdlfdr.Calibrator.from_json(rows.lfdr.fit(weights="w").to_json())
    assert "weighted" in repr(stored)
    assert_allclose(stored.predict(rows[["p"]]), rows.lfdr.local_fdr(weights="w"))
    report = rows.lfdr.report(z="z", weights="w", null="theoretical")
    assert 'weighted by "w"' in report.methods
    assert "cannot take weights=" in " ".join(repr(report).split())
    assert "sign errors" not in report.methods


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf, "heavy", "< 2"])
def test_a_bad_weight_is_an_error_unless_its_row_is_no_test(bad):
    rows = pd.DataFrame({"p": [0.1, 0.5, 0.9], "w": [1, bad, 2]})
    with pytest.raises(ValueError, match=r"weights= has 1 entry .*row 1"):
        rows.lfdr.local_fdr(weights="w", errors="coerce")
    assert rows.assign(p=[0.1, np.nan, 0.9]).lfdr.local_fdr(weights="w").count() == 2


def test_the_cosine_of_a_pole_in_float32_is_no_negative_weight():
    lat = xr.DataArray(np.float32([90, 60, 30, 0]), dims="lat")
    p = xr.DataArray(np.random.default_rng(0).random((4, 50)), dims=["lat", "lon"])
    assert p.lfdr.local_fdr(weights=np.cos(np.deg2rad(lat))).notnull().all()


def test_a_family_without_weight_does_not_fail_the_others():
    rows = table()
    fdr, said = heard(rows.lfdr.local_fdr, by="g", weights=rows["w"] * rows["g"])
    assert "0 for every test" in said["SmallFamilyWarning"]
    assert fdr.isna().equals(rows["g"] == 0)
    with pytest.raises(ValueError, match="0 for every test"):
        rows.lfdr.local_fdr(weights=rows["w"] * 0)


def test_what_cannot_be_weighted_says_so():
    rows = table()
    for other in ({"n_tests": 5000}, {"covariates": "g"}):
        with pytest.raises(ValueError, match="weights= cannot be combined"):
            rows.lfdr.summary(weights="w", **other)
    chain = rows.lfdr(weights="w", z="z", null="theoretical")
    assert "weights= is not applied" in heard(chain.replicability)[1]["ArgumentWarning"]
    with pytest.raises(ValueError, match="weights= does not apply"):
        rows.lfdr.differences(by="g", z="z", column="mean_power", weights="w")


def test_weights_that_spoil_the_fit_are_named():
    rows = table()
    assert not heard(rows.lfdr.summary, weights="w")[1]
    assert "depend on p" in heard(rows.lfdr.summary, weights=abs(rows["z"]))[1]["InputWarning"]
    uneven = np.where(rows.index < 10, 1000, 1)
    assert (
        "nearly all the weight" in heard(rows.lfdr.summary, weights=uneven)[1]["SmallFamilyWarning"]
    )


def test_selection_among_the_heavy_rows_is_seen():
    """Small articles were selected, and large ones hold most of the rows."""
    world = pdlfdr.simulate.TwoGroups(0.7)
    small = world.sample(6000, selection_ratio=5, rng=1).assign(w=1 / 4)
    rows = pd.concat([small, world.sample(30_000, rng=2).assign(w=1 / 300)], ignore_index=True)
    assert "StepWarning" not in heard(rows.lfdr.summary)[1]
    assert "StepWarning" in heard(rows.lfdr.summary, weights="w")[1]
    assert not heard(rows.lfdr.summary, weights="w", selection_ratio="auto")[1]


def test_heavy_rows_that_are_spread_like_unlike_light_ones_bring_a_warning():
    heavy, light = (pdlfdr.simulate.TwoGroups(pi0).sample(10_000, rng=1) for pi0 in (0.9, 0.2))
    heavy["p_value"] = heavy["p_value"].astype(str).mask(heavy["p_value"] > 0.05, "ns")
    rows = pd.concat([heavy.assign(w=9), light.assign(w=1)])
    assert "GuessworkWarning" in heard(rows.lfdr.summary, weights="w")[1]
