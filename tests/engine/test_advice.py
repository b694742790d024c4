"""Advice is short, runs as printed, and does no harm in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pdlfdr
from tests.benchmarks import advice


def rng(seed=0):
    return np.random.default_rng(seed)


def heard(call, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **options)
    return result, " ".join(str(one.message) for one in caught)


def cells():
    for model in advice.MODELS:
        for name in advice.CASES:
            marks = [] if model == "Isotonic" else [pytest.mark.slow]
            yield pytest.param(name, model, marks=marks)


@pytest.mark.parametrize(("name", "model"), list(cells()))
def test_every_model_is_right_or_warns_and_so_is_every_remedy(name, model):
    assert not advice.failures(name, model)


@pytest.mark.parametrize(
    "name", [name for name in advice.FAULTS if name != "only positive results"]
)
def test_every_fault_warns_briefly(name):
    said = advice.run(*advice.FAULTS[name](rng())[:2]).said
    assert said
    for warning in said:
        assert len(str(warning)) <= 400 * max(str(warning).count("In the data"), 1)


@pytest.mark.parametrize("name", ["a narrow centre", "200 ranks", "underflow"])
def test_what_is_harmless_is_quiet(name):
    case = advice.LOOK_ALIKES[name](rng())
    assert not advice.run(case.table, case.options).said


def test_long_family_names_leave_a_finding_short():
    table = advice.FAULTS["cut at .6"](rng()).table
    _, said = heard(table.lfdr.summary, by=[f"{'journal ' * 9}{i % 7}" for i in range(len(table))])
    assert "6 more" in said
    assert len(said) <= 400


def test_a_small_filtered_list_warns():
    counts = [32, 23, 20, 17, 12, 9, 3, 5]
    p = np.concatenate([(i + (np.arange(n) + 0.5) / n) / 10 for i, n in enumerate(counts)])
    with pytest.warns(pdlfdr.TailWarning, match="whole list"):
        pdlfdr.local_fdr(p)


@pytest.mark.parametrize("n", [3, 4, 8])
def test_rank_tests_are_called_discrete_and_nothing_else(n):
    a, b = rng().normal(size=(2, 1500, n))
    p = stats.mannwhitneyu(a + 2.5 * (rng(1).random((1500, 1)) < 0.2), b, axis=1, method="exact")
    with pytest.warns(pdlfdr.DiscreteWarning, match="discrete") as caught:
        pdlfdr.local_fdr(p.pvalue)
    assert len(caught) == 1


@pytest.mark.parametrize(("share", "m"), [(0, 2000), (0.1, 500), (0.1, 200_000), (0.4, 5000)])
def test_adjusted_values_are_noticed(share, m):
    adjusted = stats.false_discovery_control(advice.mixture(rng(), share, m=m)["p"])
    assert "adjusted" in heard(pdlfdr.local_fdr, adjusted)[1]


@pytest.mark.parametrize("name", ["padj", "adj.P.Val", "FDR", "q_value", "p-corr", "p_fdr_bh"])
def test_adjusted_names_are_noticed(name):
    table = advice.mixture(rng()).assign(**{name: lambda t: t["p"]})
    with pytest.warns(pdlfdr.InputWarning, match='Pass p="p"'):
        table.lfdr.local_fdr(name)


@pytest.mark.parametrize("name", ["log(P)", "LOG10P", "neglog10_pval_EUR", "-Log t-test p-value"])
def test_logarithms_of_either_sign_get_a_way_out(name):
    table = pd.DataFrame({name: np.log10(rng().random(50))})
    with pytest.raises(KeyError, match=r"neg_log10=.*negate"):
        table.lfdr.calibrate()
    with pytest.raises(ValueError, match="negate"):
        table.lfdr.add_p_value(neg_log10=name)


@pytest.mark.parametrize("strongest", [1e-15, 1e-40, 1e-200])
def test_one_strong_result_does_not_explain_many_zeros(strongest):
    with pytest.warns(pdlfdr.HeapWarning, match="600 zeros"):
        pdlfdr.local_fdr(np.r_[advice.mixture(rng())["p"], [0] * 600, strongest])


def test_log_se_tests_the_logarithm():
    table = advice.odds_ratios(rng()).table
    assert_allclose(
        table.lfdr.add_p_value(estimate="or", log_se="se")["p_value"],
        2 * stats.norm.sf(abs(table["z"])),
    )


def test_positive_differences_are_not_taken_for_ratios():
    d = pd.Series(abs(rng().normal(0, 1.4, 500)), name="d")
    assert not heard(pdlfdr.add_p_value, d, estimate=d, se=0.3)[1]
    assert not heard(pdlfdr.add_p_value, d, estimate=d + 1, interval=(d + 0.5, d + 1.5))[1]


def test_labels_that_differ_by_a_space_or_case_are_named():
    table = advice.mixture(rng()).assign(journal=["Brain", "brain\u00a0", "Cortex"] * 2000)
    with pytest.warns(pdlfdr.LabelWarning, match="'Brain' and 'brain"):
        table.lfdr.calibrate(by="journal")


def test_a_signalling_nan_is_quietly_missing():
    se = np.ones(3)
    se.view(np.uint64)[1] = 0x7FF00000000007A2
    assert pdlfdr.add_p_value({"se": se}, estimate=1.0, se="se")["p_value"].count() == 2


def test_a_harmless_finding_does_not_hide_another_of_its_class():
    table = advice.mixture(rng(), m=3000).assign(one=1.0, size=lambda t: t["z"].abs())
    candidates = {"constant": {"covariates": "one"}, "leak": {"covariates": "size"}}
    with pytest.warns(pdlfdr.LfdrWarning) as caught:
        table.lfdr.compare(candidates, folds=2)
    (said,) = (str(one.message) for one in caught if one.category is pdlfdr.CovariateWarning)
    assert "'one' is constant" in said
    assert "'size' depends" in said


@pytest.mark.parametrize("call", ["summary", "replicability"])
def test_a_pi0_that_falls_back_does_not_hide_a_step(call):
    table = advice.mixture(rng(), 0.3, m=20_000)
    table = pd.concat([table.query("p <= .05"), table.query(".05 < p < .3").head(200)])
    options = {"z": "z"} if call == "replicability" else {}
    assert "selected_below=0.05" in heard(getattr(table.lfdr, call), **options)[1]


def test_small_families_are_checked_together():
    table = advice.mixture(rng(), 0).query("p <= .05").assign(g=lambda t: np.arange(len(t)) // 8)
    said = heard(table.lfdr.calibrate, by="g", shrink=True)[1]
    assert "taken together" in said
    assert "selected_below=0.05" in said


def test_no_remedy_is_one_that_the_model_refuses():
    table = advice.mixture(rng()).query("p <= .05").assign(x=lambda t: rng().random(len(t)))
    assert "n_tests=" in heard(table.lfdr.calibrate)[1]
    assert "n_tests=" not in heard(table.lfdr.calibrate, covariates="x")[1]
