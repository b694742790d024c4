"""The results that a report names, its figures, and its files."""

import io
import itertools
import re
import sys
import threading
import zipfile
from pathlib import Path

import dask.dataframe as dd
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pdlfdr
import pdlfdr.dask
from pdlfdr import messages
from pdlfdr.messages import with_digits
from tests.benchmarks.maps import as_map, noise
from tests.writeup.test_report import CLEAN, SELECTED, literature, words

GENES = CLEAN.assign(gene=[f"gene {i}" for i in CLEAN.index])


@pytest.mark.parametrize(
    "options", [{}, {"by": "g", "method": "smooth"}, {"covariates": "x"}], ids=str
)
def test_top_has_the_first_rows_of_calibrate(options):
    expected = GENES.lfdr.calibrate(**options).sort_values(["local_fdr", "p"]).head(20)
    top = GENES.lfdr.report(**options).top
    assert top["name"].tolist() == expected["gene"].tolist()
    assert_allclose(
        top[["p_value", "local_fdr", "q_value"]], expected[["p", "local_fdr", "q_value"]]
    )
    assert "by" not in options or top["g"].tolist() == expected["g"].tolist()


def test_top_has_the_effects_on_any_back_end():
    data = GENES.assign(se=0.5 + GENES["x"]).assign(b=lambda t: t["z"] * t["se"])
    options = {"estimate": "b", "se": "se", "by": "g"}
    top = data.lfdr.report(**options).top
    expected = data.lfdr.add_effects(**options).set_index("gene").loc[top["name"]]
    assert_allclose(top[["estimate", "posterior_mean"]], expected[["b", "posterior_mean"]])
    assert_frame_equal(
        dd.from_pandas(data, npartitions=3).lfdr.report(**options).top, top, check_dtype=False
    )


def test_the_name_of_a_result():
    best = GENES["p"].idxmin()

    def name(data, **options):
        return pdlfdr.report(data, **options).top["name"][0]

    assert name(CLEAN) == name(CLEAN["p"].to_numpy()) == best
    assert name(GENES, label="article") == best // 3
    assert name(GENES.set_axis("row " + GENES.index.astype(str))) == f"row {best}"
    assert name(["ns", ".2", "<.001"]) == 2
    assert pdlfdr.report(["ns", ".2", "<.001"]).top["p_value"][0] == "<.001"


def test_a_field_is_named_by_its_coordinates_and_drawn():
    z = noise(np.random.default_rng(0), 0, (3, 20, 30))
    z[1, 4:9, 5:12] += 4
    z[1, 6, 7] = 9
    report = as_map(z).lfdr.report()
    assert report.top["name"][0] == "time=1.0, lat=6.0, lon=7.0"
    assert report.to_html().index("The local FDR at time = 1.0") < report.to_html().index("careful")


def test_the_count_is_set_beside_that_of_an_adjusted_column():
    adjusted = stats.false_discovery_control(CLEAN["p"])
    theirs, ours = (adjusted <= 0.05).sum(), (CLEAN.lfdr.q_value() <= 0.05).sum()
    said = words(CLEAN.assign(padj=adjusted).lfdr.report())
    assert f'"padj" is at most 0.05 for {theirs} tests, and our q-value for {ours}.' in said
    assert "count of Benjamini and Hochberg" in said
    assert "differ in their method" in words(CLEAN.assign(bonf=CLEAN["p"] * 6000).lfdr.report())
    assert "own column" not in words(CLEAN.lfdr.calibrate().lfdr.report())


def test_the_text_and_the_table_have_the_same_figure_on_one_line():
    report = literature(400_000).lfdr.report(by="g")
    cells = report.table["False share"]
    assert all(len(set(re.findall(r"[\d.]+", cell))) == 3 for cell in cells)
    assert min(cells).split()[0] in words(report).partition("A test's")[0]
    row = report.table.iloc[0]
    assert any(all(cell in line for cell in row) for line in repr(report).splitlines())


def test_a_check_without_power_is_not_passed():
    report = literature(13).lfdr.report()
    assert "no sign of error" not in repr(report)
    assert "could not be checked" in report.methods


PAIRED = [
    {"by": "g"},
    {"by": "g", "shrink": True},
    {"method": "smooth"},
    {"pi0": 0.9},
    {"covariates": "x"},
    {"weights": "x"},
    {"cluster": "article"},
    {"selection_ratio": "auto"},
    {"selected_below": 0.2},
    {"n_tests": 9000},
    {"decimals": 2},
    {"z": "z", "null": "empirical"},
    {"estimate": "z", "se": "se", "df": 5},
]
# Each phrase, and when it is true.
TRUE_IF = {
    "families, defined by g": lambda o: "by" in o,
    "then shrunk": lambda o: "shrink" in o and not {"pi0", "n_tests"} & set(o),
    "smooth estimate": lambda o: bool({"method", "covariates"} & set(o)),
    "was fixed at": lambda o: bool({"pi0", "n_tests"} & set(o)),
    "as a covariate": lambda o: "covariates" in o,
    "Tests were weighted": lambda o: "weights" in o,
    "assume independent tests": lambda o: "cluster" not in o,
    "We allowed for selective": lambda o: "selection_ratio" in o,
    "Only results with": lambda o: "selected_below" in o,
    "Not all tests were listed": lambda o: "n_tests" in o,
    "taken as rounded": lambda o: "decimals" in o,
    "(Efron 2007)": lambda o: "null" in o,
}


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), list(itertools.combinations(PAIRED, 2)), ids=str)
def test_the_methods_are_true_and_whole_under_pairs_of_options(first, second):
    options = first | second
    data = CLEAN[:1500].assign(se=np.sqrt(np.random.default_rng(0).chisquare(5, 1500) / 5))
    try:
        text = data.lfdr.report(**options).methods
    except ValueError as error:
        assert "=" in str(error)  # noqa: PT017
        return
    paragraph, references = text.split("\n\nReferences\n")
    assert {one for one in TRUE_IF if one in paragraph} == {
        k for k, is_so in TRUE_IF.items() if is_so(options)
    }
    assert ("Smyth" in paragraph) == ("df" in options and "Stephens" in paragraph)
    assert not re.search(r"\bnan\b|[,:]\.|\.\.|\w=|  |[^.]$", paragraph)
    for author in re.findall(r"(?m)^\w+", references):
        assert author in paragraph


def test_the_methods_print_to_a_windows_pipe(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    methods = SELECTED.lfdr.report(by="g", selection_ratio="auto").methods
    assert b"p <= 0.05" in methods.encode("cp1252")
    assert "\\" not in methods


def test_the_methods_state_a_limitation_once_and_without_advice():
    methods = SELECTED.lfdr.report(by="g").methods
    assert methods.count("We did not correct for such selective reporting") == 1
    assert "selection_ratio" not in methods


def test_a_short_list_gives_the_least_number_significant():
    assert (
        "significant (at least 100)" in CLEAN.nsmallest(100, "p").lfdr.report(n_tests=6000).methods
    )


def test_a_failed_write_keeps_the_old_page(tmp_path, monkeypatch):
    report = CLEAN.lfdr.report()
    path = tmp_path / "page.html"
    path.write_text("old")
    write = Path.write_bytes

    def until_full(self, content):
        write(self, content[:100])
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", until_full)
        with pytest.raises(OSError, match=r"page\.html"):
            report.to_html(path)
    assert [one.read_text() for one in tmp_path.iterdir()] == ["old"]
    assert report.to_html(path) == path.read_text(encoding="utf-8")


@pytest.mark.slow
def test_threads_leave_the_style_alone():
    reports = [literature(300).lfdr.report(), CLEAN.lfdr.report(by="g")]
    draw = pdlfdr.writeup.figures.draw  # to_html has a lock of its own before Python 3.12
    with matplotlib.rc_context({"font.size": 20}):
        threads = [threading.Thread(target=draw, args=[one._found]) for one in reports]
        for thread in threads:
            thread.start()
            thread.join(0.05)
        for thread in threads:
            thread.join()
        assert matplotlib.rcParams["font.size"] == 20


def test_the_manuals_exports_keep_text_as_text(tmp_path, monkeypatch):
    page = Path(__file__).parents[2] / "docs" / "report.md"
    (recipes,) = re.findall(r"(?s)```python\n(.*?)```", page.read_text(encoding="utf-8"))
    names = {"a": "=1+1", "b": "x|y_z", "c": "1.10"}
    made = {"report": CLEAN.assign(g=CLEAN["g"].map(names)).lfdr.report(by="g")}
    monkeypatch.chdir(tmp_path)
    exec(recipes, made)
    first_cells = [
        re.split(r"(?<!\\)\|", line)[1].strip() for line in made["markdown"].splitlines()
    ]
    assert first_cells[2:] == ["1.10", "=1+1", r"x\|y\_z"]
    assert r"y\_z" in made["latex"]
    with zipfile.ZipFile("table.xlsx") as book:
        assert b"<f>" not in book.read("xl/worksheets/sheet1.xml")
        assert b"<t>=1+1</t>" in book.read("xl/sharedStrings.xml")


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_in_a_terminal(is_terminal, monkeypatch):
    pytest.importorskip("tqdm")
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    expected = repr(CLEAN.lfdr.report())
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(messages, "_LONG_WAIT", -1)
    assert repr(CLEAN.lfdr.report()) == expected
    assert ("report:" in screen.getvalue()) == is_terminal == bool(screen.getvalue())


def test_the_adjusted_column_is_that_of_the_analysed_p_values():
    other = literature(seed=1)["p"] ** 2
    adjust = stats.false_discovery_control
    table = pd.DataFrame({"pvalue": other, "padj": adjust(other), "pvalue.1": CLEAN["p"]})
    assert "own column" not in words(table.lfdr.report("pvalue.1"))
    table["Bonferroni"] = (6000 * CLEAN["p"]).clip(upper=1)
    table["padj.1"] = adjust(CLEAN["p"])
    assert 'own column "padj.1"' in words(table.lfdr.report("pvalue.1"))


def test_a_cautious_pi0_is_no_failure_of_calibration():
    table = pdlfdr.simulate.TwoGroups(0.5).sample(20_000)
    assert table.lfdr.report(pi0=1).findings.empty
    with pytest.warns(pdlfdr.ScoreWarning, match="the given pi0"):
        (note,) = table.lfdr.evaluate(pi0=1, score="local_fdr", confidence=0.95)["notes"]
    assert "given pi0" in note


def test_a_column_that_was_adjusted_within_families_is_found():
    table = CLEAN.assign(p=CLEAN["p"].where(CLEAN["g"] == "a", CLEAN["x"]))
    table["padj"] = table.groupby("g")["p"].transform(stats.false_discovery_control)
    assert f'"padj" is at most 0.05 for {(table["padj"] <= 0.05).sum()} tests' in words(
        table.lfdr.report(by="g")
    )


@pytest.mark.parametrize(("cut", "is_complete"), [(0.01, False), (0.2, True)])
def test_top_hits_give_a_count_of_significant_tests_only_if_they_reach_that_far(cut, is_complete):
    p = pd.Series(np.random.default_rng(0).random(5000) ** 3, name="p")
    report = p[p <= cut].lfdr.report(n_tests=5000)
    count = f"{(p <= min(cut, 0.05)).sum():,}"
    assert f"({'n =' if is_complete else 'at least'} {count})" in report.methods
    assert (f"at least {count}" in str(report).partition(report.methods[:20])[0]) != is_complete


@pytest.mark.parametrize(
    ("figures", "expected"),
    [
        ((0.516, -0.011, 1.094), ["0.52", "-0.01", "1.09"]),
        ((1.24, 0.9996, 1.52), ["1.2400", "0.9996", "1.5200"]),
        ((0.5, 0.0, 1.0), ["0.5", "0.0", "1.0"]),
    ],
)
def test_a_bound_shows_on_which_side_of_no_effect_it_lies(figures, expected):
    assert with_digits(*figures) == expected
