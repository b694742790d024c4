"""The page as a browser shows it: on a phone, in the dark and on paper."""

import re

import numpy as np
import pytest

from tests import browser
from tests.writeup.test_report import SELECTED

NAMES = {
    "a": "<img src=x onerror=\"document.title='run'\">",
    "b": "$\\frac{1}{0$ & </td></table><script>document.title='run'</script>",
    "c": "細胞_" + "Averylongwordwithoutanyspace" * 4,
}
KEY = '<b class="mine">'
pytestmark = pytest.mark.slow
in_browser = pytest.mark.skipif(browser.BROWSER is None, reason="Chromium is not on the PATH")


@pytest.fixture(scope="module")
def report():
    data = SELECTED.rename(columns={"p": "<i>p</i>", "x": "</h1>"})
    data[KEY] = data["g"].map(NAMES)
    return data.lfdr.report("<i>p</i>", by=KEY, covariates="</h1>", z="z")


@pytest.fixture(scope="module")
def page(report, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    report.to_html(path)
    return path


def test_the_page_stands_alone_and_keeps_its_order(report):
    text = report.to_html()
    assert set(re.findall(r'(?:src|href)="(\w+):', text)) == {"data"}
    assert not re.search(r"<script|<link|url\(|@import", text)
    headings = re.findall(r"<h2>(.*?)</h2>", text)
    assert headings == ["What to be careful of", "Tables", "Figures", "Methods"]
    assert len(text.encode()) < 3_000_000


@in_browser
@pytest.mark.parametrize("width", [360, 1400])
def test_it_fits_the_screen_and_names_stay_text(page, width):
    (seen,) = browser.measure(
        [page],
        width,
        """({
            width: page.documentElement.scrollWidth,
            title: page.title,
            foreign: page.querySelectorAll("script, b, i").length,
            keys: [...page.querySelectorAll("table")[1].querySelectorAll("th.words")].map(
                one => one.textContent),
            images: [...page.images].map(one => [one.alt, one.naturalWidth, one.width]),
            hidden: [...page.querySelectorAll(".scroll")].map(one => one.scrollWidth -
            one.clientWidth), sizes: ["h1", "h2", "p", "td"].map(
                tag => parseFloat(view.getComputedStyle(page.querySelector(tag)).fontSize)),
        })""",
    )
    assert seen["width"] <= width
    assert (seen["title"], seen["foreign"]) == ("Which results are real?", 0)
    assert seen["keys"] == [KEY, *sorted(NAMES.values())]
    assert len(seen["images"]) > 10
    assert all(
        len(alt) > 30 and pixels > 500 and shown > 300 for alt, pixels, shown in seen["images"]
    )
    assert width < 1000 or not any(seen["hidden"])
    assert seen["sizes"] == sorted(seen["sizes"], reverse=True)
    assert seen["sizes"][-1] >= 13


@in_browser
def test_in_a_dark_notebook_it_takes_the_colours_around_it_and_changes_none(report, tmp_path):
    notebook = tmp_path / "notebook.html"
    around = '<meta charset="utf-8"><body style="background:#111;color:#eee"><pre id="own">x</pre>'
    notebook.write_text(around + report._repr_html_(), encoding="utf-8")
    (seen,) = browser.measure(
        [notebook],
        900,
        """({
            text: [...page.querySelectorAll("body *")].map(one => view.getComputedStyle(one).color),
            behind: [...page.querySelectorAll("body :not(img)")].map(
                one => view.getComputedStyle(one).backgroundColor),
            own: view.getComputedStyle(page.querySelector("#own")).padding,
        })""",
    )
    assert set(seen["text"]) == {"rgb(238, 238, 238)"}
    assert max(float(colour.strip(")").split()[3]) for colour in seen["behind"]) < 0.2
    assert seen["own"] == "0px"


@in_browser
def test_on_paper_no_table_is_cut(page, tmp_path):
    printed = tmp_path / "printed.html"
    text = page.read_text(encoding="utf-8").replace("@media print", "@media all")
    printed.write_text(text.replace("@media screen", "@media print"), encoding="utf-8")
    a4 = 718  # the pixels between the margins
    edges = "[...page.querySelectorAll('table, img')].map(one => one.getBoundingClientRect().right)"
    assert np.max(browser.measure([printed], a4, edges)) <= a4
    browser.run(page, f"--print-to-pdf={tmp_path / 'page.pdf'}")
    assert (tmp_path / "page.pdf").read_bytes().count(b"/Subtype /Image") > 10
