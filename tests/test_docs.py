"""The manual's code runs and prints what is shown, and its reference is complete."""

import doctest
import inspect
import operator
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import pdlfdr

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := BLOCK.findall(path.read_text(encoding="utf-8")))
}
REFERENCE = set(re.findall(r"(?m)^   ([\w.]+)$", (ROOT / "docs" / "reference.rst").read_text()))


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.slow] * (page != "README.md")) for page in PAGES]
)
def test_code_blocks(page, tmp_path, monkeypatch, request):
    """A page's blocks share their names. A block warns once for each line marked "# warns"."""
    if any("szucs_ioannidis()" in code for _, code in PAGES[page]):
        pytest.importorskip("matio")
        monkeypatch.setenv("PDLFDR_DATA", str(request.getfixturevalue("real_data")))
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, code in PAGES[page]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pdlfdr.LfdrWarning)
            if kind == "python":
                exec(code, names)
            else:
                test = doctest.DocTestParser().get_doctest(code, names, page, page, 0)
                runner = doctest.DocTestRunner(
                    verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE
                )
                assert not runner.run(test, clear_globs=False).failed
                names = test.globs
        expected = code.count("# warns") + code.count("# warns twice")
        assert len(caught) == expected, [str(warning.message) for warning in caught]
    plt.close("all")


def public(namespace):
    return {name for name in dir(namespace) if not name.startswith("_")}


ACCESSOR = pd.DataFrame.lfdr
METHODS = sorted(public(ACCESSOR) - {"plot"} | {f"plot.{name}" for name in public(ACCESSOR.plot)})


def test_the_reference_lists_everything_that_is_exported():
    expected = {f"DataFrame.lfdr.{name}" for name in METHODS}
    expected |= set(pdlfdr.__all__) - {*METHODS, "plot", "datasets", "simulate"}
    expected |= {
        f"{name}.{item}"
        for name in ("datasets", "simulate")
        for item in getattr(pdlfdr, name).__all__
    }
    assert expected == REFERENCE
    assert set(pdlfdr.plot.__all__) == public(ACCESSOR.plot)


@pytest.mark.parametrize("name", [*METHODS, "parse_p", "expectation"])
def test_each_function_documents_its_arguments_and_result_with_an_example(name):
    function = operator.attrgetter(name)(pdlfdr)
    assert all(
        f"\n{argument} : " in function.__doc__
        for argument in inspect.signature(function).parameters
    )
    assert re.search(r"Returns\n-+\n.*Examples\n-+\n.*>>> ", function.__doc__, re.DOTALL)


def test_the_gallery_shows_every_plot_and_every_picture_is_small():
    text = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/*.md"))
    pictures = {ROOT / "docs" / link for link in re.findall(r"\]\((images/.*?)\)", text)}
    assert pictures == set(ROOT.glob("docs/images/*"))
    assert max(path.stat().st_size for path in pictures) < 60_000
    gallery = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert set(re.findall(r"\.lfdr\.plot\.(\w+)\(", gallery)) - {"NAME"} == set(pdlfdr.plot.__all__)


def test_the_manual_stays_short():
    assert (
        sum(len(path.read_text(encoding="utf-8").split()) for path in ROOT.glob("docs/*.md"))
        < 21_500
    )


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/methods/*.md")), ids=lambda page: page.stem)
def test_a_model_fits_on_a_page_that_links_to_its_plain_version(page):
    text = page.read_text(encoding="utf-8")
    assert len(text.split()) < 1200
    assert (page.parent / re.search(r"\[A plain version\]\((.*?)\)", text)[1]).is_file()
