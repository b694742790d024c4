"""The manual's code runs and prints what is shown, and its API page is complete."""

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
from pdlfdr.api.options import DEFAULTS, AssessOptions, FitOptions

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := BLOCK.findall(path.read_text(encoding="utf-8")))
}
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
OPERATIONS = dict(re.findall(r"(?m)^\| `([\w.]+)` \| (`\w+=.*?) \|", API))


@pytest.mark.parametrize("page", PAGES)
def test_code_blocks(page, tmp_path, monkeypatch):
    """A page's blocks share their names. A block warns once for each line marked "# warns"."""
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
        assert len(caught) == code.count("# warns"), [str(warning.message) for warning in caught]
    plt.close("all")


def public(namespace):
    return {name for name in dir(namespace) if not name.startswith("_")}


def test_the_api_page_lists_every_method():
    accessor = pd.DataFrame().lfdr
    assert set(OPERATIONS) == public(accessor) - {"plot"} | {
        f"plot.{n}" for n in public(accessor.plot)
    }


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_api_page_gives_the_real_arguments(name):
    _, own, rest = OPERATIONS[name].split("`")
    shared = {
        "": {},
        ", *fitting*": FitOptions.__annotations__,
        ", *judging*": AssessOptions.__annotations__,
    }
    written = own.split(", ") + [f"{key}={DEFAULTS[key]!r}" for key in shared[rest]]
    method = operator.attrgetter(name)(pd.DataFrame().lfdr)
    assert written == list(map(str, inspect.signature(method).parameters.values()))


def test_everything_exported_is_documented():
    names = {*pdlfdr.__all__, *pdlfdr.simulate.__all__, *pdlfdr.datasets.__all__}
    names |= public(pdlfdr.Calibrator) | public(pdlfdr.simulate.TwoGroups)
    assert not [name for name in names if not re.search(rf"[`.]{name}[`.(]", API)]
    assert not [name for name, value in DEFAULTS.items() if f"`{name}={value!r}`" not in API]
