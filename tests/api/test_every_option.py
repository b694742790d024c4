"""Each option changes the result as a plain calculation says: on every back end, and reported."""

import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pdlfdr
import pdlfdr.dask
from pdlfdr.api.options import GROUPS
from tests import reference
from tests.benchmarks.maps import heard
from tests.writeup.test_report import literature, numbers, words

pytestmark = pytest.mark.odd_data
TESTS = literature(3000).assign(
    w=lambda t: 1 + t["article"] % 3, junk=lambda t: t["p"].mask(t.index < 9, 7)
)
TESTS["rounded"] = TESTS["p"].round(2)


def plain(
    table, p="p", *, alpha=0.2, significance=0.05, confidence=0.95, pi0=None, selected_below=1,
    selection_ratio=1, selection_at=0.05, n_tests=None, decimals=None, weights=None, errors=None,
):  # fmt: skip
    """One family's columns and summary, from a table in which each row is repeated as it counts."""
    given = table[p].where(table[p] <= selected_below).dropna()
    half = 0 if decimals is None else 10.0**-decimals / 2
    x = np.minimum((given + half) / selected_below, 1).to_numpy()
    times = np.where(given > selection_at, selection_ratio, 1)
    times = times * (1 if weights is None else table[weights][given.index].to_numpy())
    run = x.repeat(times)
    first = times.cumsum() - times
    m = n_tests or len(run)
    summary = {}
    if pi0 is None:
        pi0 = reference.storey(run)
        tail = (run > 1 - m**-0.2).sum()
        error = np.sqrt((1 - tail / (m + 1)) / (1 + tail))
        summary["pi0_upper"] = min(pi0 * np.exp(stats.norm.ppf(0.5 + confidence / 2) * error), 1)
    fdr = reference.local_fdr(run, pi0, m)[first]
    columns = {"local_fdr": fdr, "q_value": reference.q_values(run, pi0, m)[first]}
    limit = (significance + half) / selected_below
    is_significant = given <= significance
    by_count = min(pi0 * m * limit / times[is_significant].sum(), 1)
    by_scores = np.average(fdr[is_significant], weights=times[is_significant])
    is_too_high = by_count - by_scores > max(2 * np.sqrt(by_count / is_significant.sum()), 0.02)
    summary |= {
        "n_tests": n_tests or len(x),
        "n_missing": len(table) - len(x),
        "pi0": pi0,
        "n_discoveries": (fdr <= alpha).sum(),
        "p_threshold": given[fdr <= alpha].max(),
        "n_significant": is_significant.sum(),
        "fdr_significant": by_scores if is_too_high else by_count,
        "local_fdr_at_significance": reference.step(x, fdr, limit * (1 - 1e-12), 1.0),
    }
    return pd.DataFrame(columns, given.index).reindex(table.index), pd.Series(summary)


CASES = [
    {"alpha": 0.07},
    {"significance": 0.01},
    {"confidence": 0.6},
    {"pi0": 0.6},
    {"selected_below": 0.4},
    {"selection_ratio": 3, "pi0": 0.8, "significance": 0.02},
    {"selection_ratio": 2, "selection_at": 0.1, "pi0": 0.8},
    {"n_tests": 3500, "pi0": 0.7},
    {"decimals": 2, "p": "rounded", "pi0": 0.7, "alpha": 0.3},
    {"weights": "w", "pi0": 0.7},
    {"errors": "coerce", "p": "junk"},
]
# These have a plain version of their own in tests/reference, or change no figure.
ELSEWHERE = {"by", "dim", "method", "shrink", "covariates", "p_lower", "null"}
BACK_ENDS = {
    "pandas": lambda table: table,
    "xarray": lambda table: table.to_xarray(),
    "chunked": lambda table: table.to_xarray().chunk(700),
    "Dask": lambda table: dd.from_pandas(table, npartitions=4),
}


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def as_frame(result):
    result = result.compute() if hasattr(result, "compute") else result
    if isinstance(result, pd.DataFrame):
        return result
    return (result if result.dims else result.expand_dims("row")).to_dataframe()


def expected_by_family(options, by):
    parts = [plain(part, **options) for _, part in (TESTS.groupby(by) if by else [(0, TESTS)])]
    return pd.concat(one for one, _ in parts).sort_index(), pd.DataFrame([one for _, one in parts])


def test_no_fitting_option_is_left_out():
    assert set(GROUPS["FitOptions"]) - ELSEWHERE <= {name for case in CASES for name in case}


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("options", CASES, ids=str)
def test_columns_and_summary(options, back_end, by):
    columns, summary = expected_by_family(options, by)
    chain = BACK_ENDS[back_end](TESTS).lfdr(by=by, **{"alpha": 0.2, **options})
    assert_allclose(as_frame(chain.summary())[summary.columns], summary, 1e-8)
    result = as_frame(chain.calibrate())
    assert_allclose(result[columns.columns], columns, 1e-8)
    assert result["reject"].tolist() == (columns["local_fdr"] <= options.get("alpha", 0.2)).tolist()


@pytest.mark.parametrize("options", CASES, ids=str)
def test_the_report_and_the_calibrator(options):
    columns, summary = expected_by_family(options, None)
    (row,) = summary.to_dict("records")
    alpha, significance = options.get("alpha", 0.2), options.get("significance", 0.05)
    report = TESTS.lfdr.report(**options)
    said = words(report)
    assert said.startswith(
        f"Of {row['n_tests']:,.0f} tests, {row['n_significant']:.0f} are significant "
        f"(p ≤ {significance})"
    )
    assert f"at most {alpha} for {row['n_discoveries']:.0f} tests, the discoveries" in said
    assert f"at most {alpha} as discoveries (n = {row['n_discoveries']:.0f})" in report.methods
    assert f"at the {options.get('confidence', 0.95):.0%} level" in report.methods
    for pattern, name in [
        (r"false positives among [a-z, ]+ is ([\d.]+)", "fdr_significant"),
        (rf"At p = {significance} the local FDR is ([\d.]+)", "local_fdr_at_significance"),
    ]:
        assert float(re.search(pattern, said)[1].rstrip(".")) == pytest.approx(
            row[name], abs=0.0051
        )
    assert numbers(report.table["Null share"])[0, -1] == pytest.approx(
        row.get("pi0_upper", row["pi0"]), abs=0.0051
    )
    assert 1 <= float(report.table["Up to p"].item()) / row["p_threshold"] <= 1.1
    assert_allclose(report.top["local_fdr"], columns["local_fdr"].nsmallest(20), 1e-8)
    stored = pdlfdr.Calibrator.from_json(TESTS.lfdr.fit(**options).to_json())
    assert_allclose(stored.predict(TESTS), columns["local_fdr"], 1e-8)
    assert_allclose(stored.summary()[summary.columns], summary, 1e-8)


STATISTICS = [
    ({"z": "z", "alternative": "less"}, lambda t: stats.norm.cdf(t["z"])),
    ({"t": "z", "df": 7, "alternative": "greater"}, lambda t: stats.t.sf(t["z"], 7)),
    ({"estimate": "z", "se": 2.0}, lambda t: 2 * stats.norm.sf(abs(t["z"]) / 2)),
    ({"estimate": "z", "variance": 4.0, "df": 9}, lambda t: 2 * stats.t.sf(abs(t["z"]) / 2, 9)),
    ({"chi2": "w", "df": 2}, lambda t: stats.chi2.sf(t["w"], 2)),
    ({"f": "w", "df": 2, "df2": 11}, lambda t: stats.f.sf(t["w"], 2, 11)),
    ({"neg_log10": "x"}, lambda t: 10 ** -t["x"]),
]


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize(
    ("options", "formula"), STATISTICS, ids=[str(one) for one, _ in STATISTICS]
)
def test_statistics_on_the_accessor_hold_for_every_call(options, formula, back_end):
    chain = BACK_ENDS[back_end](TESTS.drop(columns="p")).lfdr(**options)
    p = np.asarray(formula(TESTS))
    assert_allclose(as_frame(chain.add_p_value())["p_value"], p, 1e-9)
    assert as_frame(chain.summary(significance=0.3))["n_significant"].item() == (p <= 0.3).sum()


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("wide_rows", [slice(None, 4500), slice(1500, None)], ids=["first", "last"])
def test_the_null_is_checked_on_all_the_rows(back_end, wide_rows):
    z = np.random.default_rng(0).normal(size=6000)
    z[wide_rows] *= 1.9
    table = pd.DataFrame({"z": z})

    def said(data):
        return heard(lambda: as_frame(data.lfdr.add_p_value(z="z")))[1]

    assert said(BACK_ENDS[back_end](table)) == said(table) != {}


def test_the_report_gives_the_quartiles_and_the_extremes_of_its_families():
    for n, words_for in [
        (25, "{2} in the median family (the middle half: {1} to {3})"),
        (5, "{0} (k = {5}) to {4} (k = {6})"),
    ]:
        chain = literature(12_000).assign(k=np.arange(12_000) % n).lfdr(by="k")
        shares = chain.summary()["fdr_significant"]
        ends = (f"{share:.2f}" for share in shares.quantile(np.arange(5) / 4))
        assert words_for.format(*ends, shares.idxmin(), shares.idxmax()) in words(chain.report())


def test_a_difference_takes_its_error_from_the_longer_side_of_each_interval():
    chain = TESTS.query("g < 'c'").lfdr(by="g", z="z", null="theoretical")
    rates = chain.replicability().filter(like="sign_error_rate").to_numpy()
    sides = np.abs(rates[:, 1:] - rates[:, :1])
    assert (sides.max(axis=1) > 1.2 * sides.min(axis=1)).any()
    row = chain.differences(column="sign_error_rate", reference="a").iloc[1]
    assert row["difference"] == pytest.approx(rates[1, 0] - rates[0, 0])
    # Each variance per test is floored at the median over tests, which is the larger family's.
    n = chain.summary()["n_tests"].to_numpy()
    per_test = sides.max(axis=1) ** 2 * n
    margin = np.sqrt((np.maximum(per_test, per_test[n.argmax()]) / n).sum())
    assert row["difference_upper"] - row["difference"] == pytest.approx(margin)


def test_the_reports_other_tables_are_those_of_the_other_calls():
    chain = literature(9000).lfdr(by="g", z="z", confidence=0.8, null="theoretical")
    _, between, signs = (sheet.table for sheet in chain.report()._content.sheets)
    differences = chain.differences()
    figures = [re.findall(r"-?[\d.]+", cell) for cell in between["Difference"]]
    assert_allclose(np.array(figures, float), differences.filter(like="difference"), atol=0.0051)
    assert_allclose(between["Adjusted p"].astype(float), differences["p_value"], atol=0.0051)
    rates = chain.replicability()
    headings = ["Wrong sign", "Exaggeration", "Replication rate", "Mean power"]
    for heading, name in zip(
        headings, ["sign_error", "exagg", "replication", "power"], strict=True
    ):
        assert_allclose(numbers(signs[heading]), rates.filter(like=name), atol=0.0051)
