"""Columns and lists as programs export them."""

import datetime as dt
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pdlfdr
from tests.benchmarks.effects import quietly

RNG = np.random.default_rng(0)
RANK = np.arange(2000) % 200
Z = RNG.normal(2.8 * (RNG.random(2000) < 0.8 * (RANK / 200) ** 2))
TABLE = pd.DataFrame({"p": 2 * stats.norm.sf(abs(Z)), "x": RANK})
BY_RANK = TABLE.lfdr.local_fdr(covariates="x")


def enrichment():
    rng = np.random.default_rng(0)
    size = np.clip(rng.lognormal(3, 1.3, 4000).astype(int), 3, 2000)
    hit = rng.hypergeometric(size, 16_000 - size, 500)
    cells = {"a": hit, "b": 500 - hit, "c": size - hit, "d": 15_500 - size + hit}
    terms = pdlfdr.add_p_value(cells, counts=tuple("abcd"), alternative="greater")
    return terms.assign(any_hit=stats.hypergeom.sf(0, 16_000, size, 500))


def test_a_list_of_the_terms_that_were_hit_warns_and_both_remedies_work():
    terms = enrichment()
    hit = terms.query("a > 0")
    with pytest.warns(pdlfdr.TailWarning, match="chance of being listed"):
        hit.lfdr.calibrate(p_lower="p_lower")
    given_a_hit = hit[["p_value", "p_lower"]].div(hit["any_hit"], axis=0).clip(upper=1)
    for table in (terms, given_a_hit):
        assert (table.lfdr.local_fdr(p_lower="p_lower") <= 0.2).sum() <= 3


def test_the_scale_of_a_ratio_s_error_is_checked_both_ways():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.1, 0.4, 1000)
    table = pd.DataFrame({"ratio": np.exp(rng.normal(0, se)), "log": se}).eval("own = ratio * log")
    ratios = table.lfdr(estimate="ratio")
    assert_allclose(ratios.add_p_value(ratio_se="own"), ratios.add_p_value(log_se="log"))
    for given, advised in (
        ({"log_se": "own"}, "ratio_se="),
        ({"ratio_se": "log"}, "log_se="),
        ({"se": "own"}, "log_se=.*ratio_se="),
    ):
        with pytest.warns(pdlfdr.InputWarning, match=f"pass {advised}"):
            ratios.add_p_value(**given, null="theoretical")


@pytest.mark.parametrize("name", ["neg_log10_adjusted_p", "log10_padj"])
def test_the_logarithm_of_an_adjusted_p_value_is_not_advised(name):
    with pytest.raises(KeyError, match="raw") as error:
        TABLE.set_axis([name, "x"], axis=1).lfdr.calibrate()
    assert "neg_log10=" not in str(error.value)
    with pytest.warns(pdlfdr.InputWarning, match="already adjusted"):
        TABLE.set_axis([name, "x"], axis=1).lfdr.add_p_value(neg_log10=name)


def test_errors_in_brackets_are_read_and_other_signs_are_named():
    table = pd.DataFrame({"b": [0.5, -1], "se": ["(0.250)", "[.5]"]})
    assert_allclose(table.lfdr.add_p_value(estimate="b", se="se")["p_value"], 2 * stats.norm.sf(2))
    for b, cause in (
        (["5%", "1%"], "per cent"),
        (["(5)", "(1)"], "brackets"),
        (["1 250"] * 2, "thousands"),
    ):
        with pytest.raises(ValueError, match=cause) as error:
            table.assign(b=b).lfdr.add_p_value(estimate="b", se="se")
        assert "coerce" not in str(error.value)


def test_a_remedy_runs_as_printed_on_a_bound_accessor_and_gives_its_figure():
    rng = np.random.default_rng(0)
    z = abs(rng.normal((rng.random(8000) < 0.4) * rng.gamma(6, 0.6, 8000)))
    p = 2 * stats.norm.sf(z[rng.random(8000) < np.where((z > 0.7) & (z < 1.96), 0.1, 1)])
    typed = pd.Series([f"{x:.2f}" if x > 0.01 else f"{x:.1g}" for x in p])
    bound = typed.lfdr(decimals="auto", selection_ratio="auto")
    note = bound.summary
    with pytest.warns(pdlfdr.StepWarning) as caught:
        note()
    said = str(caught[0].message)
    mended = eval(f"note({said.rpartition('pass ')[2][:-1]})")
    assert f"at {mended['fdr_significant'].item():.2g}," in said


@pytest.mark.odd_data
@pytest.mark.parametrize("dtype", [float, np.float32, object, str, "Float32", "category"])
def test_the_digits_of_a_value_do_not_depend_on_its_type(dtype):
    p = TABLE["p"].round(2)
    result = p.astype(dtype).lfdr.local_fdr(decimals="auto")
    assert_allclose(result, p.lfdr.local_fdr(decimals="auto"), atol=1e-9)
    assert result[p == 0].max() < result[p == 0.01].min()


@pytest.mark.odd_data
def test_a_zero_is_predicted_as_it_was_fitted_whatever_is_beside_it():
    p = TABLE["p"].round(3)
    fitted = p.lfdr.local_fdr(decimals="auto")[p == 0].iloc[0]
    assert p.lfdr.fit(decimals="auto")([0.0, 0.9])[0] == pytest.approx(fitted)


def model_dates(i):
    return pytest.importorskip("cftime").Datetime360Day(2000 + i // 12, i % 12 + 1, 30)


@pytest.mark.parametrize(
    "form",
    [
        model_dates,
        lambda i: dt.date(1400 + i, 1, 1),
        lambda i: f"{1900 + i}-03-15",
        lambda i: f"{i / 8}",
    ],
)
def test_numbers_and_dates_keep_their_order_in_any_form(form):
    assert_allclose(TABLE.lfdr.local_fdr(covariates=[TABLE["x"].map(form)]), BY_RANK)


def test_one_stray_entry_does_not_turn_numbers_into_categories():
    def with_first(entry):
        return TABLE.assign(x=[entry, *map(str, RANK[1:])])

    expected = TABLE.assign(x=[np.nan, *RANK[1:]]).lfdr.local_fdr(covariates="x")
    assert_allclose(with_first("n/a").lfdr.local_fdr(covariates="x"), expected)
    with pytest.raises(ValueError, match=r"'mg' \(row 0\)"):
        with_first("mg").lfdr.local_fdr(covariates="x")
    assert quietly(with_first("0").lfdr.local_fdr, covariates="x")[1] == ["CovariateWarning"]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (TABLE["x"].map(lambda i: [i]), "covariates=.* holds lists"),
        (TABLE["x"].map(lambda i: f"{100 * i:,}"), "thousands"),
        (pd.DataFrame(np.zeros((2000, 201))), "the limit is 200"),
    ],
)
def test_what_is_no_covariate_is_refused_by_name(given, words):
    with pytest.raises(ValueError, match=words):
        TABLE.lfdr.local_fdr(covariates=given)


def test_a_huge_count_names_the_limit():
    with pytest.raises(ValueError, match="up to 10,000,000,000"):
        pdlfdr.add_p_value({"a": [10**11]}, counts=("a", 1.0, 1.0, 1.0))


def test_a_calibrator_prints_to_a_windows_pipe(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    text = repr(TABLE.assign(g="東").lfdr.fit(by="g"))
    assert b"pi0" in text.encode("cp1252")


def test_compare_leaves_the_start_method_open():
    pytest.importorskip("tqdm")
    code = (
        "import multiprocessing, numpy, pdlfdr;"
        "pdlfdr.compare(numpy.random.default_rng(0).random(500) ** 2);"
        "multiprocessing.set_start_method('spawn')"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
