"""Draw every picture of the manual: python docs/figures.py

Each page's code is run in order, and an image link saves the figure that was drawn last. So a
picture is always the output of the code above it. That of the report needs Chromium, and those
of the page on journals need the paper's data.
"""

import doctest
import io
import os
import re
import runpy
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parent
PART = re.compile(r"^```(python|pycon)\n(.*?)^```|^!\[[^]]*\]\((images/.*?)\)", re.M | re.S)
REPORT_WINDOW = "--window-size=1100,1385"


def draw(page, folder=DOCS):
    names = {}
    for kind, code, image in PART.findall(page.read_text(encoding="utf-8")):
        if kind == "pycon":
            code = "".join(example.source for example in doctest.DocTestParser().get_examples(code))
        if kind:
            exec(code, names)
            continue
        buffer = io.BytesIO()
        is_report = image.endswith("report.png")
        if is_report:
            browser = runpy.run_path(str(DOCS.parent / "tests" / "browser.py"))
            buffer = Path("screenshot.png").resolve()
            browser["run"](
                "report.html", f"--screenshot={buffer}", REPORT_WINDOW, "--disable-lcd-text"
            )
        else:
            plt.gcf().savefig(buffer, dpi=100)
        small = (
            Image.open(buffer)
            .convert("RGB")
            .quantize(
                24 if is_report else 256,
                Image.Quantize.MAXCOVERAGE,
                kmeans=1,
                dither=Image.Dither.NONE,
            )
        )
        small.save(folder / image, optimize=True)
    plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    warnings.simplefilter("ignore")
    os.makedirs(DOCS / "images", exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for page in sorted(DOCS.glob("*.md")):
            if "\n![" in page.read_text(encoding="utf-8"):
                draw(page)
