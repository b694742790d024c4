"""Selection, absent tests, rounding and bounds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdlfdr
from tests import reference

P = reference.draw(4000, 0.6)[0]
METHODS = ["isotonic", "smooth"]


@pytest.mark.parametrize("method", METHODS)
def test_selection_analyses_p_over_the_cut_off_and_reports_on_the_original_scale(method):
    kept = P <= 0.05
    options = {"alpha": 0.3, "method": method}
    result = pdlfdr.calibrate(P, selected_below=0.05, **options).drop(columns="p_value")
    expected = pdlfdr.calibrate(P[kept] / 0.05, **options).drop(columns="p_value")
    assert_array_equal(result[kept], expected)
    assert result["local_fdr"][~kept].isna().all()
    calibrator = pdlfdr.fit(P, selected_below=0.05, **options)
    assert_array_equal(calibrator(P), result["local_fdr"])
    assert calibrator.summary()["p_threshold"].item() == P[result["reject"]].max()
    assert calibrator.to_frame()["p_value"].max() == pytest.approx(0.05, rel=0.02)
    table = pdlfdr.reliability(P, selected_below=0.05, score="p_value", bins=1)
    assert table["mean_score"].item() == pytest.approx(P[kept].mean())


def test_float32_at_the_cut_off_is_kept():
    p = np.append(P[P < 0.05], 0.05).astype("float32")
    assert not np.isnan(pdlfdr.local_fdr(p, selected_below=0.05)).any()


def test_absent_tests_count_in_m():
    top = np.sort(P)[:500]
    result = pdlfdr.calibrate(top, n_tests=4000)
    assert_allclose(result["local_fdr"], reference.local_fdr(top, 1, 4000))
    assert_allclose(result["pseudo_label"], reference.pseudo_labels(top, 1, 4000))
    assert_allclose(result["q_value"], reference.q_values(top, 1, 4000))
    assert_allclose(
        pdlfdr.local_fdr(top, n_tests=4000, pi0=0.5), reference.local_fdr(top, 0.5, 4000)
    )
    smooth = pdlfdr.local_fdr(top, n_tests=4000, method="smooth")
    truth = pdlfdr.simulate.TwoGroups(0.6).local_fdr(top) / 0.6
    assert np.abs(smooth - truth).mean() < 0.04


def test_absent_tests_by_group(studies):
    top, totals = studies[studies["p"] < 0.1], studies.groupby("journal").size()
    found = top.lfdr.local_fdr(by="journal", n_tests=totals)
    for journal, total in totals.items():
        own = top["journal"] == journal
        assert_allclose(found[own], reference.local_fdr(top["p"][own], 1, total))
    with pytest.raises(ValueError, match="no entry for family 'C'"):
        top.lfdr.local_fdr(by="journal", n_tests={"A": 400, "B": 900})
    with pytest.raises(ValueError, match="n_tests=10 is less than"):
        top.lfdr.local_fdr(n_tests=10)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rounded_values_move_to_the_top_of_their_interval(dtype):
    top = np.minimum((np.round(P * 100) + 0.5) / 100, 1)
    found = pdlfdr.local_fdr(P.round(2).astype(dtype), decimals=2, pi0=0.6)
    assert_array_equal(found, pdlfdr.local_fdr(top, pi0=0.6))


def test_a_value_below_x_is_placed_at_x():
    typed = np.where(P < 0.001, "<.001", P.astype(str))
    assert_array_equal(pdlfdr.local_fdr(typed), pdlfdr.local_fdr(np.maximum(P, 0.001)))


@pytest.mark.odd_data  # With twice the large p-values, the density rises after .05.
def test_values_above_x_are_spread_like_the_known_ones():
    high = P[P > 0.05]
    result = pdlfdr.calibrate([*P, *["ns"] * len(high)])
    doubled = pdlfdr.calibrate(np.append(P, high))
    for name in ("pseudo_label", "local_fdr", "q_value"):
        assert_allclose(result[name][: len(P)], doubled[name][: len(P)])
        assert_allclose(result[name][len(P) :], doubled[name][len(P) :].mean())


@pytest.mark.filterwarnings("ignore::pdlfdr.StepWarning")
def test_values_above_x_are_spread_evenly_if_none_is_known():
    low = P[P <= 0.05]
    found = pdlfdr.local_fdr([*low, *["> .05"] * 1000])
    expected = pdlfdr.local_fdr(np.append(low, np.linspace(0.05, 1, 1001)[1:]))
    assert_allclose(found, np.append(expected[: len(low)], [expected[len(low) :].mean()] * 1000))


@pytest.mark.parametrize(
    "options", [{}, {"method": "smooth"}, {"shrink": True}, {"decimals": 3}], ids=str
)
@pytest.mark.slow
def test_bounds_work_in_every_operation(studies, options):
    hidden = (studies["p"] > 0.1) & (studies["article"] % 2 == 0)
    typed = studies.assign(p=studies["p"].astype(object).mask(hidden, ">.1"))
    options = {"by": "journal", **options}
    result = typed.lfdr.calibrate(confidence=0.9, **options)
    assert (result["local_fdr"] - studies.lfdr.local_fdr(**options))[~hidden].abs().mean() < 0.06
    assert (result["local_fdr_lower"] <= result["local_fdr"] + 1e-12).all()
    calibrator = pdlfdr.Calibrator.from_json(typed.lfdr.fit(**options).to_json())
    assert_allclose(calibrator.predict(typed), result["local_fdr"])
    assert 0.8 < calibrator.predict(pd.DataFrame({"journal": ["A"], "p": [">.3"]})).item() <= 1
    for name in ("summary", "evaluate"):
        column = "pi0" if name == "summary" else "brier"
        found, exact = (
            getattr(pdlfdr, name)(table, **options)[column] for table in (typed, studies)
        )
        assert_allclose(found, exact, atol=0.13)
    shuffled = typed.iloc[::-1].lfdr.calibrate(**options)
    assert_allclose(shuffled["pseudo_label"].iloc[::-1], result["pseudo_label"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("damage", "declared", "remedy"),
    [
        (lambda p: p[p < 0.05], {"selected_below": 0.05}, "selected_below=.*n_tests="),
        (lambda p: p[p < 0.05], {"n_tests": 20_000}, "selected_below=.*n_tests="),
        (lambda p: p.round(2), {"decimals": 2}, "decimals="),
        (lambda p: p.round(3), {"decimals": 3}, "decimals="),
        (
            lambda p: p[p < 0.05].round(3),
            {"decimals": 3, "selected_below": 0.05},
            "decimals=|selected",
        ),
    ],
)
def test_pure_nulls_give_no_confident_discovery_if_declared_and_a_warning_if_not(
    damage, declared, remedy, method
):
    found = []
    for seed in range(20):
        p = damage(np.random.default_rng(seed).random(20_000))
        found.append(np.sum(pdlfdr.local_fdr(p, method=method, **declared) <= 0.05))
        with pytest.warns(pdlfdr.LfdrWarning, match=remedy):
            pdlfdr.local_fdr(p, method=method)
    # Under the global null the support line rule rejects something with probability alpha.
    assert np.count_nonzero(found) <= 3
    assert max(found) <= 2


@pytest.mark.parametrize("share", [0.5, 1])
def test_a_bound_at_the_cut_off_is_spread_below_it(share):
    kept = P[P <= 0.05]
    vague = (kept > 0.01) & (np.random.default_rng(1).random(len(kept)) < share)
    typed = np.where(vague, "<.05", kept.astype(str))
    exact, read = (
        pdlfdr.calibrate(x, selected_below=0.05, pi0=0.4)["local_fdr"] for x in (kept, typed)
    )
    assert read[vague].nunique() == 1
    assert read[vague].mean() == pytest.approx(exact[vague].mean(), abs=0.06)
    exact, read = (pdlfdr.null_proportion(x, selected_below=0.05) for x in (kept, typed))
    assert read == pytest.approx(exact, abs=0.15)
    calibrator = pdlfdr.fit(typed, selected_below=0.05)
    assert_allclose(calibrator(typed), pdlfdr.local_fdr(typed, selected_below=0.05))


@pytest.mark.parametrize("method", METHODS)
def test_nothing_is_said_about_p_beyond_the_top_hits(method):
    top, options = np.sort(P)[:100], {"n_tests": 4000, "method": method}
    calibrator = pdlfdr.fit(top, confidence=0.9, **options)
    assert calibrator.summary().filter(like="_significan").iloc[:, 1:].isna().all(axis=None)
    assert np.isnan(calibrator([top[-1], 0.05])).tolist() == [False, True]
    assert calibrator.to_frame()["p_value"].max() == top[-1]
    assert pdlfdr.summary(top, significance=top[50], **options).notna().all(axis=None)
    complete = pdlfdr.summary(P[P <= 0.05], selected_below=0.05, **options)
    assert complete["fdr_significant"].item() == pytest.approx(0.05 / np.mean(P <= 0.05))
