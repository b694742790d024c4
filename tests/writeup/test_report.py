"""A report says what the other calls give, and what they warn of."""

import contextvars
import pickle
import re
import warnings

import dask
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy import stats

import pdlfdr
import pdlfdr.dask
from pdlfdr.plot._text import rounded_up
from pdlfdr.stats.models import method as fit_module
from pdlfdr.writeup import findings, tables
from tests import reference


def literature(m=6000, seed=0, *, kept=1.0, spread=1.0):
    rng = np.random.default_rng(seed)
    z = rng.normal((rng.random(m) < 0.2) * rng.normal(0, 3.5, m), spread)
    table = pd.DataFrame({"z": z, "p": 2 * stats.norm.sf(abs(z)), "g": rng.choice(list("abc"), m)})
    table = table.assign(x=rng.random(m), article=np.arange(m) // 3)
    return table[(table["p"] <= 0.05) | (rng.random(m) < kept)].reset_index(drop=True)


CLEAN = literature()
SELECTED = literature(40_000, kept=0.2)
WIDE = (
    literature(spread=1.5).assign(z=lambda t: t["z"].clip(-5, 5) + t["x"] / 100).drop(columns="p")
)


def words(report):
    return " ".join(repr(report).split())


def numbers(column):
    return np.array([re.findall(r"[\d.]+", cell.replace(",", "")) for cell in column], dtype=float)


def caught(call):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        call()
    return {one.category.__name__ for one in said}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "smooth", "shrink": True, "alpha": 0.1, "significance": 0.01},
        {"selection_ratio": 2, "cluster": "article", "confidence": 0.8},
        {"covariates": "x"},
    ],
    ids=str,
)
def test_the_table_is_the_summary_as_text(options):
    chain = CLEAN.lfdr(by="g", confidence=0.95)(**options)
    table, summary = chain.report().table, chain.summary()
    assert table.map(type).eq(str).all(axis=None)
    assert table["g"].tolist() == ["a", "b", "c"]
    headings = {"Tests": "n_tests", "Discoveries": "n_discoveries", "Null share": "pi0"}
    headings[next(name for name in table if name.startswith("False"))] = "fdr_significant"
    if "selection_ratio" in options:
        headings["False share, cautious"] = "cautious_fdr"
    for heading, name in headings.items():
        expected = summary.filter(regex=f"^{name}(_lower|_upper)?$")
        np.testing.assert_allclose(numbers(table[heading]), expected, atol=0.00501)


@pytest.mark.parametrize(
    ("ends", "text"),
    [
        ((0.0512, 0.018, 0.109), "0.05 (0.02–0.11)"),
        ((0.004, 0.0001, 0.02), "0.004 (0.000–0.020)"),
        ((0.0212, 0.0196, 0.0229), "0.021 (0.020–0.023)"),
        ((1e-9, 0, 0.002), "< 0.001 (0.000–0.002)"),
        ((12.34, 2, np.inf), "12.3 (2.0 to unbounded)"),
        ((1.0, 1.0, 1.0), "1.00"),
        ((np.nan, 0, 1), "–"),
    ],
)
def test_a_figure_is_written_with_its_interval(ends, text):
    table = pd.DataFrame([ends], columns=["x", "x_lower", "x_upper"])
    assert tables.with_intervals(table, "x") == [text]


def test_a_difference_that_rounds_to_zero_has_no_sign():
    table = pd.DataFrame({"x": [-0.0001], "x_lower": -0.1, "x_upper": 0.1})
    assert tables.with_intervals(table, "x", "+") == ["0.00 (-0.10 to +0.10)"]


@given(st.floats(1e-300, 1))
def test_a_threshold_is_rounded_up(p):
    assert p <= float(rounded_up(p)) <= 1.1 * p * (1 + 1e-9)


def test_the_answer_has_the_figures_of_the_summary():
    row = CLEAN.lfdr.summary(confidence=0.95).iloc[0]
    share, lower, upper = row.filter(like="fdr_significant")
    report = CLEAN.lfdr.report()
    assert words(report).startswith(
        f"Of 6,000 tests, {row['n_significant']} are significant (p ≤ 0.05). The estimated share "
        f"of false positives among them is {share:.2f} (95% interval: {lower:.2f}–{upper:.2f})."
    )
    assert f"at most 0.2 for {row['n_discoveries']} tests" in words(report)
    assert report.findings.empty
    assert list(report.findings) == ["kind", "message", "options"]
    assert "may be wrong" not in words(report)


def test_a_finding_has_a_row_for_each_family_and_stands_once_on_the_page():
    report = SELECTED.lfdr.report(by="g")
    found = report.findings
    assert found[["g", "kind"]].to_numpy().tolist() == [[g, "StepWarning"] for g in "abc"]
    with pytest.warns(pdlfdr.StepWarning):
        notes = SELECTED.lfdr.summary(by="g")["notes"]
    assert found["message"].str.lower().tolist() == notes.str.lower().tolist()
    assert words(report).count("To correct for it") == 1
    assert "In all 3 families (with the figures of a), there is a step" in words(report)
    assert "has a limitation. Results were more common just beyond" in report.methods
    assert words(report).index("may be wrong") < words(report).index("local FDR")


FAULTS = {
    "selected": (SELECTED, {"by": "g", "cluster": "article"}),
    "cut": (CLEAN.query("p < 0.05"), {}),
    "cut, with a ratio": (CLEAN.query("p < 0.05"), {"selection_ratio": "auto"}),
    "rounded": (CLEAN.assign(p=CLEAN["p"].round(2)), {}),
    "heap": (CLEAN.assign(p=CLEAN["p"].mask(CLEAN["x"] < 0.1, 0.5)), {}),
    "adjusted": (CLEAN.assign(padj=CLEAN["p"]), {"p": "padj"}),
    "wide": (WIDE, {"z": "z"}),
    "absolute": (CLEAN.assign(z=abs(CLEAN["z"])), {"z": "z"}),
    "no group": (CLEAN.assign(g=CLEAN["g"].mask(CLEAN["x"] < 0.01)), {"by": "g"}),
    "idle": (CLEAN, {"shrink": True}),
    "text": (CLEAN.assign(p=["oops", *CLEAN["p"][1:].astype(str)]), {"errors": "coerce"}),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_findings_are_the_warnings_of_the_other_calls_and_their_remedies_run(fault):
    data, options = FAULTS[fault]
    report = data.lfdr.report(**options)
    if "z" in options:
        expected = caught(lambda: data.lfdr.add_p_value(**options, overwrite=True).lfdr.summary())
        expected |= caught(lambda: data.lfdr.replicability(**options))
    else:
        expected = caught(lambda: data.lfdr.summary(**options))
    assert set(report.findings["kind"]) == expected != set()
    lines = [line for line in repr(report).splitlines() if ".report()" in line and "#" not in line]
    mended = [eval(line, {"data": data}) for line in lines]
    remedies = report.findings["options"].drop_duplicates().explode().dropna()
    by_options = [data.lfdr(**options)(**remedy).report() for remedy in remedies]
    assert {repr(one) for one in by_options} <= {repr(one) for one in mended}
    assert mended or fault in ("no group", "text")
    for one in mended:
        assert set(report.findings["message"]) - set(one.findings["message"])


def test_what_only_the_user_knows_is_left_open_in_the_code():
    report = pdlfdr.report(CLEAN.query("p < 0.05")["p"].to_numpy(), pi0=lambda p: 0.5)
    assert "pdlfdr.report(data, pi0=..., n_tests=...)  # pi0: as before; n_tests: the" in repr(
        report
    )
    assert report.findings["options"].item() == [{"selected_below": 0.05}]


def test_a_finding_about_the_table_has_no_key_and_a_key_may_be_called_kind():
    data = SELECTED.assign(kind=SELECTED["g"].mask(SELECTED["x"] < 0.01))
    found = data.lfdr.report(by="kind").findings.set_index("kind").iloc[:, 0]
    assert pd.isna(found["MissingKeyWarning"])
    assert found["StepWarning"].tolist() == ["a", "b", "c"]


def test_every_class_of_warning_has_a_title():
    assert set(findings.TITLES) == {None, *pdlfdr.LfdrWarning.__subclasses__()}


@pytest.mark.parametrize("null", ["theoretical", "conservative"])
def test_statistics_give_what_their_p_values_and_effects_give(null):
    chain = WIDE.lfdr(z="z", null=null)
    report = chain.report()
    assert_frame_equal(
        report.table.iloc[:, :7], chain.add_p_value().lfdr.report().table.iloc[:, :7]
    )
    rate = chain.replicability()["replication_rate"].item()
    assert f"would find again, at p ≤ 0.05, is {rate:.2f}" in words(report)
    assert (
        f"false sign rate was at most 0.1 for "
        f"{(chain.add_effects()['local_fsr'] <= 0.1).sum():,} test" in report.methods
    )
    assert ("Efron" in report.methods) == (null == "conservative")


def test_named_p_values_are_kept_unless_a_null_is_fitted():
    data = CLEAN.assign(halved=CLEAN["p"] ** 1.2)
    own = data.lfdr.report("halved").table["Discoveries"].item()
    assert data.lfdr.report("halved", z="z").table["Discoveries"].item() == own
    fitted = data.lfdr.report("halved", z="z", null="conservative")
    assert fitted.table["Discoveries"].item() != own
    assert "halved" not in fitted.methods
    with pytest.raises(ValueError, match="null= needs the test statistics"):
        data.lfdr(null="conservative").report()


def test_counts_offer_their_own_p_lower():
    rng = np.random.default_rng(0)
    a, c = rng.binomial(20, [np.where(np.arange(3000) < 600, 0.6, 0.15), np.full(3000, 0.15)])
    chain = pd.DataFrame({"a": a, "b": 20 - a, "c": c, "d": 20 - c}).lfdr(counts=tuple("abcd"))
    assert {"p_lower": "p_lower"} in chain.report().findings["options"].sum()
    expected = chain.add_p_value().lfdr.report(p_lower="p_lower").table
    assert_frame_equal(chain.report(p_lower="p_lower").table, expected)


SAID = {
    "isotonic regression": {},
    "smooth estimate": {"method": "smooth"},
    "shrinking each family": {"by": "g", "shrink": True},
    "with x as a covariate": {"covariates": "x"},
    "clusters, defined by article": {"cluster": "article"},
    "fixed at 0.9": {"pi0": 0.9},
    "Storey and Tibshirani (2003), PNAS": {"pi0": "smoother"},
    "was assumed to be 3": {"selection_ratio": 3},
    "We estimated k, c and s": {"selection_ratio": "auto"},
    "Only results with p ≤ 0.2": {"selected_below": 0.2},
    "We analysed 9,000 tests": {"n_tests": 9000},
    "rounded to 4 decimals": {"decimals": 4},
    "at the 80% level": {"confidence": 0.8},
    "Stephens (2017)": {"z": "z"},
    "from absolute values": {"signed": False},
    "One-sided p-values": {"z": "z", "alternative": "less"},
    "rank among the negative controls": {"z": "z", "controls": CLEAN["p"].rank() > 4000},
}


@pytest.mark.parametrize("phrase", SAID)
def test_the_methods_say_what_was_run_and_nothing_else(phrase):
    text = CLEAN.lfdr.report(**SAID[phrase]).methods
    smooth = {"method", "covariates"} & set(SAID[phrase])
    expected = {phrase, "smooth estimate" if smooth else "isotonic regression"}
    expected |= {"Stephens (2017)"} if phrase == "from absolute values" else set()
    assert {one for one in SAID if one in text} == expected
    assert f"pdlfdr {pdlfdr.__version__} " in text
    paragraph, references = text.split("\n\nReferences\n")
    cited = re.findall(r"\((\d{4})\)", references)
    assert sorted(cited) == sorted(re.findall(r"[ (]((?:19|20)\d\d)\)", paragraph))


def test_a_part_that_cannot_be_run_is_left_out_with_the_reason():
    report = CLEAN.lfdr.report(z="z", null="conservative", selected_below=0.5)
    assert "leaves out signs and sizes. null= cannot be combined" in words(report)
    assert "Stephens" not in report.methods


def test_each_share_says_which_tests_it_is_of():
    report = CLEAN.lfdr.report(z="z", significance=0.005)
    n = (CLEAN["p"] <= 0.05).sum()
    assert f"the {n} results with a two-sided p ≤ 0.05" in words(report).partition("Methods")[0]
    assert f"the {n} results with a two-sided p ≤ 0.05" in report.methods
    assert "reported or not, is" in words(SELECTED.lfdr.report(selection_ratio=5, significance=0.1))
    assert "reported or not" not in words(SELECTED.lfdr.report(selection_ratio=5))


def test_a_family_without_a_ratio_is_not_called_corrected():
    data = SELECTED.assign(g=np.where(SELECTED.index < 20, "tiny", "large"))
    report = data.lfdr.report(by="g", selection_ratio="auto")
    assert "near p = 0.05, except in tiny." in words(report)
    assert report.findings.empty
    assert "open" not in report.methods
    assert "In tiny, there were too few exact" in report.methods
    assert "could not be corrected" in words(data[:20].lfdr.report(selection_ratio="auto"))


def test_many_families_are_described_by_their_middle():
    chain = CLEAN.lfdr(by=CLEAN.index % 25)
    median = chain.summary()["fdr_significant"].median()
    assert f"among them is {median:.2f} in the median family" in words(chain.report())


def test_only_a_real_difference_is_named():
    parts = {
        name: reference.draw(6000, pi0, i, (0.2, 6))[0]
        for i, (name, pi0) in enumerate({"a": 0.6, "b": 0.6, "c": 0.9}.items())
    }
    data = pd.DataFrame(parts).melt(value_name="p")
    said = words(data.lfdr.report(by="variable"))
    assert "clearly above the families' mean in c." in said
    assert "No family's" in words(data.query("variable < 'c'").lfdr.report(by="variable"))


def test_covariates_show_what_they_bring():
    plain = CLEAN.lfdr.summary(method="smooth")["n_discoveries"].item()
    report = CLEAN.lfdr.report(covariates="x")
    assert f"the smooth method alone finds {plain}." in words(report)
    assert "What the covariate x does" in report.to_html()


def test_a_local_fdr_that_fails_its_check_is_said_to():
    p = np.random.default_rng(0).beta(*np.repeat([[0.2, 6], [30, 1.2]], 4000, axis=0).T)
    with pytest.warns(pdlfdr.ScoreWarning):
        assert pdlfdr.evaluate(p, score="local_fdr", confidence=0.95)["calibration_p"].item() < 0.05
    assert "Calibration. The local FDR is off only near 1" in words(pdlfdr.report(p))
    assert pdlfdr.report(p).findings["kind"].tolist() == ["ScoreWarning"]
    assert "found no sign of error" in CLEAN.lfdr.report().methods


CONTAINERS = {
    "GroupBy": lambda data: data.groupby("g").lfdr(),
    "duplicated index": lambda data: data.set_axis(data.index // 3).lfdr(by="g"),
    "xarray": lambda data: data.to_xarray().lfdr(by="g"),
    "chunked": lambda data: data.to_xarray().chunk(2500).lfdr(by="g"),
    "Dask": lambda data: dd.from_pandas(data, npartitions=3).lfdr(by="g"),
}


@pytest.mark.parametrize("options", [{}, {"z": "z"}, {"z": "z", "null": "empirical"}], ids=str)
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.slow
def test_every_container_gives_the_same(container, options):
    data = WIDE if options else SELECTED
    expected = data.lfdr.report(by="g", **options)
    report = CONTAINERS[container](data).report(**options)
    assert_frame_equal(report.table, expected.table)
    found = report.findings.query("kind != 'LoadWarning'")
    assert (
        found[["g", "kind"]].to_numpy().tolist()
        == expected.findings[["g", "kind"]].to_numpy().tolist()
    )


@pytest.mark.parametrize("container", ["chunked", "Dask"])
def test_lazy_columns_give_no_warnings_from_another_thread(container):
    """A worker does not share the caller's context, in which a report collects its findings."""
    data = SELECTED.assign(p=SELECTED["p"].mask(SELECTED.index == SELECTED.index[0], 2.0))

    def elsewhere(graph, keys, **options):
        return contextvars.Context().run(dask.get, graph, keys)

    with dask.config.set(scheduler=elsewhere):
        report = CONTAINERS[container](data).report(errors="coerce")
    assert {"StepWarning", "CoercedWarning"} <= set(report.findings["kind"])


def test_families_along_a_dimension():
    grid = xr.DataArray(CLEAN["p"].to_numpy().reshape(2, -1), {"depth": [5.0, 50]}, ("depth", "i"))
    report = grid.lfdr.report(dim=iter(["i"]))
    assert report.table["depth"].tolist() == ["5", "50"]
    assert "2 families, defined by depth" in report.methods


@pytest.mark.parametrize("p", [[0.3], [0.0, 0.0, 1.0], ["ns", "<.05", ".2"], [1.0] * 40], ids=str)
def test_tiny_tables_are_reported(p):
    assert not re.search(r"\bnan\b", re.sub(r"base64,[^\"]+", "", pdlfdr.report(p).to_html()))


def test_a_table_without_tests_is_refused():
    with pytest.raises(ValueError, match="nothing to report"):
        pdlfdr.report([np.nan, np.nan])


@pytest.mark.slow
def test_a_thousand_families_make_a_small_page():
    data = literature(60_000).assign(g=[f"{'long name ' * 30}{i % 1000}" for i in range(60_000)])
    report = data.lfdr.report(by="g", z="z")
    assert len(report.table) == 1000
    assert len(report.to_html().encode()) < 3_000_000
    assert len(repr(report).splitlines()) < 1500


def test_a_report_is_a_record_that_leaves_no_trace(tmp_path):
    data = CLEAN.copy()
    report = data.lfdr.report(z="z", selection_ratio="auto")
    copy = pickle.loads(pickle.dumps(report))
    data.loc[:, ["z", "p"]] = 0.5
    table = report.table
    table.iloc[0, 0] = "changed"
    with plt.style.context(["dark_background", {"text.usetex": True}]):
        page = report.to_html(tmp_path / "page.html")
    assert page == copy.to_html() == (tmp_path / "page.html").read_text(encoding="utf-8")
    assert report._repr_html_() in page
    assert not plt.get_fignums()


def test_all_parts_of_a_report_share_one_fit(monkeypatch):
    table = pdlfdr.simulate.TwoGroups(0.6).sample(4000, selection_ratio=3)
    fits = []
    estimate = fit_module.estimate
    monkeypatch.setattr(fit_module, "estimate", lambda *a, **k: fits.append(a) or estimate(*a, **k))
    report = table.lfdr.report(by=np.arange(len(table)) % 2, selection_ratio="auto")
    assert "Differences between families" in repr(report)
    assert len(fits) == 1
