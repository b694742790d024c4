"""compare, against hidden labels and a direct cross-validation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pdlfdr
from pdlfdr.stats.arrays.tests import Tests as Rows
from pdlfdr.stats.assessment import crossfit
from pdlfdr.stats.assessment.held_out_loss import integral
from tests import reference
from tests.benchmarks import choosing


def noiseless(g, nulls, effects):
    """Evenly spaced quantiles of nulls and of z tests with a shift of 3."""
    null, real = ((np.arange(n) + 0.5) / n for n in (nulls, effects))
    p = np.r_[null, stats.norm.sf(3 + stats.norm.ppf(real))]
    return pd.DataFrame({"p_value": p, "is_null": np.arange(len(p)) < nulls, "g": g})


TESTS = pd.concat([noiseless(0, 15_000, 15_000), noiseless(1, 27_001, 3001)], ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (TESTS, {}),
        (TESTS.round(2), {"decimals": 2}),
        (
            TESTS[(TESTS["p_value"] <= 0.05) | (TESTS.index % (2 + TESTS["g"]) == 0)],
            {"selection_ratio": {0: 2, 1: 3}},
        ),
        (
            TESTS.assign(
                p_value=TESTS["p_value"]
                .astype(object)
                .mask(TESTS.eval("p_value > 0.05 and index % 2 == 0"), "ns")
            ),
            {},
        ),
    ],
    ids=["exact", "rounded", "selected", "ns"],
)
def test_the_loss_estimates_the_brier_score(data, options):
    free, known = (
        data.lfdr.compare(by="g", labels=y, **options).set_index("candidate")
        for y in (None, "is_null")
    )
    assert len(free) == 6
    assert_allclose(free["brier"], known["brier"][free.index], atol=0.003)
    assert "pooled" in free.index[-1]


@pytest.mark.odd_data
def test_it_is_the_direct_cross_validation(monkeypatch):
    table = TESTS.iloc[::100].assign(g=lambda t: t["g"].mask(t.index == 0, 7))  # a family of one
    monkeypatch.setattr(crossfit, "assign_folds", lambda tests, *_: (tests.x * 1e9).astype(int) % 3)
    fold, losses = (table["p_value"] * 1e9).astype(int) % 3, {"pooled": [], "separate": []}
    for i, (p, _, g) in table.iterrows():
        rest = table[fold != fold[i]]
        own = rest[rest["g"] == g]
        for name, rows in (("pooled", rest), ("separate", own if len(own) else rest)):
            x = np.sort(rows["p_value"])
            fit = reference.local_fdr(x, reference.storey(x))
            area = fit @ np.diff(x, prepend=0) + 1 - x[-1]
            losses[name].append(
                reference.step(x, fit, p, 1) ** 2 + (p > 0.705) / 0.295 * (1 - 2 * area)
            )
    losses = pd.DataFrame(losses)
    found = table.lfdr.compare(choosing.CANDIDATES, folds=3).set_index("candidate")
    assert_allclose(found["brier"], losses.mean().sort_values())
    assert_allclose(found["difference_se"], [0, (losses["pooled"] - losses["separate"]).sem()])


def test_a_smooth_curve_is_integrated_to_six_digits():
    calibrator = TESTS.lfdr.fit(method="smooth")
    record, grid = calibrator._record, (np.arange(10**6) + 0.5) / 10**6
    one_test = Rows(grid[:1], np.zeros(1, int), 1, record.reporting)
    assert integral(record.summary.curve, one_test)[0] == pytest.approx(
        calibrator(grid).mean(), abs=1e-6
    )


@pytest.mark.odd_data
@pytest.mark.parametrize(("setting", "pooling"), [(choosing.ALIKE, 1), (choosing.UNLIKE, 0)])
def test_it_picks_the_right_grouping(setting, pooling):
    found = choosing.choices(*setting, 10)
    assert abs(found["picks pooling"] - pooling) <= 0.1
    assert found["within 2.5 errors"] >= 0.9


def test_order_and_container_change_nothing(studies):
    options = {"cluster": "article", "method": "isotonic"}
    expected = studies.lfdr.compare(by="journal", **options)
    assert set(expected["candidate"]) == {
        f"isotonic, {way}" for way in ("pooled", "separate", "shrunk")
    }
    assert_frame_equal(studies[::-1].groupby("journal").lfdr.compare(**options), expected)
    assert_frame_equal(
        studies.reset_index().to_xarray().lfdr.compare(by="journal", **options), expected
    )


def test_copies_in_a_cluster_do_not_shrink_the_error(studies):
    once = studies.reset_index(drop=True).reset_index()
    errors = [
        data.lfdr.compare({"pooled": {}, "separate": {"by": "journal"}}, cluster="index")[
            "difference_se"
        ][1]
        for data in (once, pd.concat([once] * 4))
    ]
    assert errors[1] > 0.75 * errors[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": {"a": {"decimals": 2}}}, "passed once"),
        ({"candidates": ["smooth"]}, "must map each name"),
        ({"candidates": {"a": {"method": "spline"}}}, "method="),
        ({"n_tests": 10**5}, "those are absent"),
        ({"folds": 1000}, "too few tests"),
    ],
)
def test_what_cannot_be_compared_is_refused(studies, options, message):
    with pytest.raises(ValueError, match=message):
        pdlfdr.compare(studies, **options)


@pytest.mark.odd_data
def test_the_calls_groups_hold_for_candidates_unless_one_of_them_has_its_own(studies):
    def brier(candidates):
        return studies.lfdr.compare(candidates, by="journal").set_index("candidate")["brier"]

    both = brier({"separate": {"by": "journal"}, "unsaid": {}})
    assert both["separate"] != both["unsaid"]
    assert brier({"unsaid": {}})["unsaid"] == pytest.approx(both["separate"])
    assert brier({"pooled": {"by": None}})["pooled"] == pytest.approx(both["unsaid"])
