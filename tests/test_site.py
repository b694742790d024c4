"""The built manual in a browser. PDLFDR_SITE names the folder that sphinx-build wrote."""

import os
from pathlib import Path

import pytest

from tests import browser

SITE = Path(os.environ.get("PDLFDR_SITE", "")).resolve()
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(browser.BROWSER is None, reason="Chromium is not on the PATH"),
    pytest.mark.skipif("PDLFDR_SITE" not in os.environ, reason="PDLFDR_SITE is not set"),
]


def on_each_page(width, expression):
    pages = [SITE / f"{page.stem}.html" for page in Path(__file__).parents[1].glob("docs/*.md")]
    return dict(
        zip((page.stem for page in pages), browser.measure(pages, width, expression), strict=True)
    )


def test_on_a_laptop_nothing_is_cut_off_and_all_code_can_be_copied():
    seen = on_each_page(
        1400,
        """({
            cut: [...page.querySelectorAll("article pre, .pst-scrollable-table-container")]
                .filter(one => one.scrollWidth > one.clientWidth + 1)
                .map(one => one.textContent.slice(0, 60)),
            blocks: page.querySelectorAll("article div.highlight").length,
            buttons: page.querySelectorAll("article button.copybtn").length,
        })""",
    )
    assert {name: page["cut"] for name, page in seen.items() if page["cut"]} == {}
    assert seen["journals"]["blocks"] > 0
    assert all(page["buttons"] == page["blocks"] for page in seen.values())


def test_on_a_phone_the_title_is_the_largest_heading():
    sizes = on_each_page(
        375,
        """[...page.querySelectorAll("article :is(h1, h2, h3)")].map(
            one => parseFloat(view.getComputedStyle(one).fontSize))""",
    )
    assert all(size < title for title, *others in sizes.values() for size in others)
