"""Columns that look like something that they are not. The data are simulated."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import pdlfdr


def heard(f):
    with warnings.catch_warnings(record=True) as w:
        warnings.simplefilter("always")
        return f(), " ".join(str(x.message) for x in w)


def found(d, **k):
    return heard(lambda: int((d.lfdr.local_fdr(**k) <= 0.2).sum()))


def terms(listed, largest, n=4000, genes=20000, **k):
    r = np.random.default_rng(0)
    size = np.exp(r.uniform(np.log(10), np.log(largest), n)).astype(int)
    a = r.hypergeometric(size, genes - size, listed)
    d = pd.DataFrame({"a": a, "b": listed - a, "c": size - a, "d": genes - listed - size + a})
    return d.lfdr.add_p_value(counts=tuple("abcd"), **k)


def with_covariate(x):
    return pd.DataFrame({"p": np.random.default_rng(1).uniform(size=len(x)), "x": x})


@pytest.mark.parametrize("largest", [240, 300])
def test_two_sided_list_of_hits(largest):
    _, said = found(terms(100, largest).query("a > 0"), p_lower="p_lower")
    assert "were hit" in said


@pytest.mark.parametrize("other", [1e-8, 0.0004])
def test_one_finer_value_does_not_make_rounded_zeros_discoveries(other):
    p = np.random.default_rng(0).uniform(size=5000).round(2)
    p[0] = other
    n, _ = found(pd.DataFrame({"p": p}), decimals="auto")
    assert n <= 3


def test_risk_allele_odds_ratios_are_not_sent_to_ratio_se():
    r = np.random.default_rng(0)
    se = np.exp(r.uniform(np.log(0.02), np.log(0.3), 3000))
    d = pd.DataFrame({"o": np.exp(abs(se * r.normal(size=3000))), "s": se})
    right, said = heard(lambda: d.lfdr.add_p_value(estimate="o", log_se="s"))
    followed, _ = heard(lambda: d.lfdr.add_p_value(estimate="o", ratio_se="s"))
    assert "ratio_se" not in said, f"{found(right)[0]} discoveries become {found(followed)[0]}"


def test_protective_ratios_are_not_sent_to_log_se():
    r = np.random.default_rng(0)
    se = np.exp(r.uniform(np.log(0.02), np.log(0.3), 3000))
    o = np.exp(-abs(se * r.normal(size=3000)))
    d = pd.DataFrame({"o": o, "s": se * o})
    assert "log_se" not in heard(lambda: d.lfdr.add_p_value(estimate="o", ratio_se="s"))[1]


def test_list_of_hits_with_tiny_terms_is_named():
    _, said = found(terms(10, 20, n=40000, alternative="greater").query("a > 0"), p_lower="p_lower")
    assert "were hit" in said


@pytest.mark.parametrize(
    "labels",
    [
        [*map(str, range(1, 23)), "X", "Y"],
        [f"{1 + i % 3}.{i % 5}.1.{i % 7}" for i in range(30)],
        [f"{y}-{(y + 1) % 100:02d}" for y in range(1990, 2020)],
    ],
    ids=["chromosomes", "ec_numbers", "school_years"],
)
def test_labels_stay_labels(labels):
    table = with_covariate(np.random.default_rng(0).choice(labels, 1500))
    assert '"category"' in heard(lambda: table.lfdr.fit(covariates="x"))[0].to_json()


def test_coerce_is_not_advised_for_thousands():
    x = [f"{v:,}" for v in np.random.default_rng(0).integers(0, 3000, 3000)]
    with pytest.raises(ValueError, match="thousands") as error:
        found(with_covariate(x), covariates="x")
    assert "coerce" not in str(error.value)  # it drops every value from 1,000 up


def test_points_as_thousands_in_a_covariate_are_refused():
    x = [f"{v:,}".replace(",", ".") for v in np.random.default_rng(0).integers(0, 3000, 3000)]
    with pytest.raises(ValueError, match="thousands"):
        found(with_covariate(x), covariates="x")


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d.%m.%Y", "%d%b%Y"])
def test_dates_in_other_forms_are_refused_as_dates(form):
    days = pd.date_range("2000-01-01", periods=48, freq="MS").strftime(form)
    with pytest.raises(ValueError, match=r"must be a date.*to_datetime"):
        found(with_covariate(np.tile(days, 30)), covariates="x")


def test_a_complete_table_of_terms_is_quiet():
    n, said = found(terms(100, 300), p_lower="p_lower")
    assert n <= 10
    assert "hit" not in said


def test_log_of_bh_p_value_is_not_advised():
    d = pd.DataFrame({"-log(B-H p-value)": np.random.default_rng(0).exponential(0.5, 200)})
    with pytest.raises(KeyError) as error:
        d.lfdr.local_fdr()
    assert "neg_log10=" not in str(error.value)


def test_decimal_keeps_its_digits():
    text = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(3000).p_value.map("{:.3f}".format)
    a, b = (
        pd.DataFrame({"p": c}).lfdr.local_fdr(decimals="auto") for c in (text, text.map(Decimal))
    )
    assert float(abs(a - b).max()) < 1e-9
