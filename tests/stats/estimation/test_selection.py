"""selection_ratio=, against repeated rows and simulated truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pdlfdr
from tests import strategies
from tests.benchmarks import selection

COLUMNS = ["pseudo_label", "local_fdr", "q_value"]
MODEL = selection.TUNED_ON[0]
SEEN = MODEL.sample(40_000, selection_ratio=4)


def repeat(table, times, at=0.05):
    return table.loc[table.index.repeat(np.where(table["p_value"] > at, times, 1))]


@pytest.mark.odd_data
@settings(max_examples=60)
@given(
    strategies.grouped,
    st.integers(1, 6),
    st.sampled_from([0.05, 0.25]),
    st.sampled_from([{}, {"method": "smooth"}, {"decimals": 2}]),
)
def test_a_whole_ratio_equals_repeated_rows(rows, k, at, options):
    table = pd.DataFrame(rows, columns=["g", "p_value"])
    table = table.round(2) if "decimals" in options else table
    options = {"by": "g", "pi0": 0.7, **options}
    expected = repeat(table, k + table["g"], at).lfdr.calibrate(**options).groupby(level=0).first()
    ratio = {g: k + g for g in range(4)}
    found = table.lfdr.calibrate(selection_ratio=ratio, selection_at=at, **options)
    assert_allclose(found[COLUMNS], expected[COLUMNS], rtol=1e-8, atol=1e-300)


@pytest.mark.held_out
@pytest.mark.odd_data
def test_auto_beats_both_extremes_and_does_little_harm():
    found = selection.errors(selection.HELD_OUT, ((10_000, 5),), (1, 5))
    assert found.loc[5, "error"].max() <= 0.1
    assert found.loc[1, "error"].max() <= 1.2
    assert found["coverage"].mean() >= 0.9


@pytest.mark.odd_data
def test_auto_beats_both_extremes_on_the_models_that_it_was_tuned_on():
    found = selection.errors(selection.TUNED_ON, ((10_000, 10),), (1, 5))
    assert found.loc[5, "error"].max() <= 0.1
    assert found.loc[1, "error"].max() <= 1.2
    assert found["coverage"].mean() >= 0.9


def test_counts_are_of_rows_and_rates_of_all_tests():
    row = SEEN.lfdr.summary(selection_ratio=4, confidence=0.95, significance=0.2).iloc[0]
    assert (row["n_tests"], row["n_significant"]) == (len(SEEN), (SEEN["p_value"] <= 0.2).sum())
    assert row["pi0_lower"] < 0.7 < row["pi0_upper"]
    assert row["fdr_significant"] == pytest.approx(0.7 * 0.2 / MODEL.cdf(0.2), abs=0.03)
    assert pdlfdr.expectation(lambda p, y: y, SEEN, selection_ratio=4) == pytest.approx(
        0.7, abs=0.03
    )


def test_errors_come_from_the_rows_and_include_the_ratios():
    def width(data, **options):
        row = data.lfdr.summary(confidence=0.95, **options).iloc[0]
        return row["fdr_significant_upper"] - row["fdr_significant_lower"]

    assert width(SEEN, selection_ratio=4) > 1.3 * width(repeat(SEEN, 4))
    assert width(SEEN, selection_ratio="auto") > 2 * width(SEEN, selection_ratio=4)


def test_copies_in_a_cluster_do_not_narrow_the_ratios_interval():
    def width(data, **options):
        row = data.lfdr.summary(selection_ratio="auto", **options).iloc[0]
        return np.log(row["selection_ratio_upper"] / row["selection_ratio_lower"])

    assert width(pd.concat([SEEN] * 4).reset_index(), cluster="index") >= 0.9 * width(SEEN)


@pytest.mark.odd_data
def test_shrinking_pools_the_ratio():
    tests = selection.literature(MODEL, 250, 30, 4, 0)
    alone, pooled = (
        np.log(
            tests.lfdr.summary(by="draw", selection_ratio="auto", shrink=flag)["selection_ratio"]
            / 4
        )
        for flag in (False, True)
    )
    assert (pooled**2).mean() < 0.2 * (alone**2).mean()


@pytest.mark.parametrize(
    ("damage", "options"),
    [
        (lambda p: p.round(3), {"decimals": 3}),
        (lambda p: p.round(2), {"decimals": 2}),
        (lambda p: p.astype("float32"), {}),
        (lambda p: np.where(p < 0.001, "<.001", p.astype(str)), {}),
        (
            lambda p: np.where(
                (p > 0.01) & (p < 0.05) & (p * 1e6 % 1 < 0.5), "<.05", p.astype(str)
            ),
            {},
        ),
        (lambda p: np.where((p > 0.05) & (p * 1e6 % 1 < 0.5), "ns", p.astype(str)), {}),
    ],
)
@pytest.mark.filterwarnings("ignore::pdlfdr.GuessworkWarning")
def test_printed_values(damage, options):
    printed = damage(SEEN["p_value"].to_numpy())
    row = pdlfdr.summary(printed, selection_ratio="auto", **options).iloc[0]
    assert row["selection_ratio"] == pytest.approx(4, rel=0.25)
    assert row["pi0_lower"] < 0.7 < row["pi0_upper"]
    # Where "ns" rows lie is unknown, and the ratio's interval must allow for that.
    assert row["pi0_upper"] - row["pi0_lower"] < (0.6 if "ns" in printed.tolist() else 0.5)


@pytest.mark.parametrize("bandwidth", [None, 0.05])
def test_assessment_weighs_the_rows(bandwidth):
    options = {"selection_ratio": 4, "bandwidth": bandwidth}
    free, known = (
        SEEN.lfdr.evaluate(labels=y, **options).set_index("score") for y in (None, "is_null")
    )
    assert_allclose(free, known, atol=0.03)
    assert known.loc["p_value", "brier"] == pytest.approx(MODEL.brier(lambda p: p), abs=0.005)
    assert known.loc["local_fdr", "ece"] < 0.03
    if bandwidth is None:
        assert SEEN.lfdr.reliability(score="p_value", **options)["n"].sum() == len(SEEN)


@pytest.mark.parametrize("ratio", ["auto", {0: 2, 1: 4.5}])
def test_every_container_and_a_stored_calibrator_agree(ratio):
    dd = pytest.importorskip("dask.dataframe")
    table = SEEN.assign(g=SEEN.index % 2)
    options = {"by": "g", "selection_ratio": ratio, "confidence": 0.9}
    expected, lazy = table.lfdr.calibrate(**options), dd.from_pandas(table, npartitions=5)
    assert_frame_equal(pdlfdr.calibrate(lazy, **options).compute(), expected)
    assert_frame_equal(pdlfdr.summary(lazy, **options), table.lfdr.summary(**options))
    assert_allclose(table.to_xarray().lfdr.calibrate(**options)["q_value"], expected["q_value"])
    calibrator = pdlfdr.Calibrator.from_json(table.lfdr.fit(**options).to_json())
    assert_allclose(calibrator.predict(table), expected["local_fdr"])
    assert "selection ratio" in repr(calibrator)
    for labels in (None, "is_null"):
        judged = {"by": "g", "selection_ratio": ratio, "score": "p_value", "labels": labels}
        assert_frame_equal(pdlfdr.evaluate(lazy, **judged), table.lfdr.evaluate(**judged))


def test_a_large_family_is_screened_exactly():
    table, options = MODEL.sample(300_000, selection_ratio=3), {"selection_ratio": "auto"}
    assert_allclose(table.lfdr.local_fdr(**options), table.lfdr.calibrate(**options)["local_fdr"])


def test_sensitivity_is_the_summary_at_each_ratio(studies):
    table = studies.lfdr.sensitivity(by="journal", ratios=[1, 2.5])
    assert table[["journal", "selection_ratio"]].to_numpy().tolist() == [
        [j, k] for j in "ABC" for k in (1, 2.5)
    ]
    expected = studies.lfdr.summary(by="journal", selection_ratio=2.5)
    assert_frame_equal(table[1::2].reset_index(drop=True), expected, check_like=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection_ratio": 0.5}, "selection_ratio=0.5 must be"),
        ({"selection_ratio": "Auto"}, "selection_ratio='Auto' must be"),
        ({"selection_ratio": {"A": 2, "B": 2}, "by": "journal"}, "no entry for family 'C'"),
        ({"selection_ratio": 2, "selection_at": 1}, "selection_at=1 must be"),
        ({"selection_ratio": 2, "selected_below": 0.5}, "cannot be combined"),
        ({"selection_ratio": "auto", "n_tests": 10**5}, "cannot be combined"),
    ],
)
def test_what_makes_no_sense_is_refused(studies, options, message):
    with pytest.raises(ValueError, match=message):
        studies.lfdr.calibrate(**options)


@pytest.mark.odd_data
def test_nothing_above_the_threshold_gets_a_note():
    row = SEEN.query("p_value <= 0.05").lfdr.summary(selection_ratio="auto").iloc[0]
    assert (row["selection_ratio"], row["selection_ratio_upper"]) == (1, np.inf)
    assert "selected_below=0.05, selection_ratio=None" in row["notes"]


def test_a_ratio_answers_the_warning_for_its_own_threshold_only():
    with pytest.warns(pdlfdr.StepWarning, match='selection_ratio="auto"'):
        SEEN.lfdr.fit()
    with pytest.warns(pdlfdr.StepWarning, match=r"at p = \.05"):
        SEEN.lfdr.fit(selection_ratio=1, selection_at=0.01)
    assert SEEN.lfdr.summary(selection_ratio=2)["notes"].item() == ""


def test_simulated_journals_can_be_selected():
    whole = pdlfdr.datasets.simulated_journals().lfdr.add_p_value(
        t="t", df="df", null="theoretical"
    )
    ratio = {"Psychology": 5, "Neuroscience": 1, "Medicine": 2}
    some = pdlfdr.datasets.simulated_journals(selection_ratio=ratio).lfdr.add_p_value(
        t="t", df="df", null="theoretical"
    )
    counts = [table.groupby([table["p_value"] > 0.05, "field"]).size() for table in (whole, some)]
    assert_allclose(counts[0] / counts[1], [1, 1, 1, 2, 1, 5], rtol=0.1)


def stated_cautious_share(table, message, cut):
    with warnings.catch_warnings(action="ignore"):
        cautious = table.lfdr.summary(selected_below=cut)["fdr_significant"].item()
    return f"at {cautious:.2g}," in str(message)


@pytest.mark.parametrize("name", ["narrow probit", "cosine"])
def test_a_given_ratio_warns_of_gradual_selection_with_the_cautious_answer(name):
    table = selection.reported(np.random.default_rng(0), 8000, selection.TUNED_FORMS[name])
    with pytest.warns(pdlfdr.StepWarning, match="does not describe.*selected_below=0.05") as caught:
        table.lfdr.summary(selection_ratio=5)
    assert stated_cautious_share(table, caught[0].message, 0.05)
    assert table.lfdr.summary(selection_ratio="auto")["notes"].item() == ""


@pytest.mark.parametrize(
    ("chance", "cut"),
    [
        (lambda z: np.select([z > 2.576, z > 1.96], [1, 0.4], 0.1), 0.01),
        (lambda z: np.where((z > 0.7) & (z < 1.96), 0.1, 1), 0.05),
    ],
    ids=["a further step", "clear results of either kind"],
)
def test_selection_that_no_w_describes_warns_with_the_cautious_answer(chance, cut):
    table = selection.reported(np.random.default_rng(0), 8000, chance)
    with pytest.warns(pdlfdr.StepWarning, match=f"does not describe.*below={cut}") as caught:
        table.lfdr.summary(selection_ratio="auto")
    assert stated_cautious_share(table, caught[0].message, cut)


@pytest.mark.parametrize("df", [4, 6, 10])
def test_the_hump_of_t_tests_with_strong_effects_is_not_taken_for_selection(df):
    rng = np.random.default_rng(0)
    table = selection.reported(rng, 20_000, np.ones_like, df, selection.STRONG[0])
    assert table.lfdr.summary()["notes"].item() == ""
    assert table.lfdr.summary(selection_ratio="auto")["selection_ratio"].item() < 1.1


@pytest.mark.parametrize("name", ["wide probit", "narrow probit", "cosine"])
def test_gradual_selection_is_seen_and_corrected(name):
    found = selection.forms({name: selection.TUNED_FORMS[name]}, [20_000], 4).iloc[0]
    assert found["log error"] < 0.25
    assert (found["coverage"], found["first call warns"], found["auto warns"]) == (1, 1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 4])
def test_one_step_or_none_seldom_warns(df):
    assert selection.forms(selection.ONE_STEP, [2000], 100, df)["auto warns"].max() <= 0.05
