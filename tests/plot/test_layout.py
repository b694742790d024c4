"""No text on any plot overlaps other text, or leaves its panel or its figure."""

import itertools

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import stats

import pdlfdr

pytestmark = pytest.mark.odd_data

NAMES = [
    "Journal of Experimental Psychology: Learning, Memory, and Cognition",
    "BMJ",
    "PROCEEDINGS OF THE NATIONAL ACADEMY OF SCIENCES",
    *(f"Annals of Developmental Neuropsychopharmacology, Series {k}" for k in range(15)),
]
OVER = "the year in which the article was first published"
SIZE = "number of participants in the study"


def literature(n_groups):
    """Selected results with a heap, an outlier and a skewed covariate."""
    rng = np.random.default_rng(n_groups)
    m = max(900 * n_groups, 5000)
    z = rng.normal((rng.random(m) < 0.4) * rng.normal(0, 3, m))
    z[rng.random(m) < 0.05] = 0.6745
    table = pd.DataFrame({"z": z, "journal": rng.choice(NAMES[:n_groups], m)})
    table = table[(abs(z) > 1.96) | (rng.random(m) < 0.5)].reset_index(drop=True)
    table.loc[0, "z"] = 795
    m = len(table)
    se = rng.lognormal(-1, 0.3, m)
    return table.assign(
        p=2 * stats.norm.sf(abs(table["z"])),
        ratio=np.exp((table["z"] * se).clip(upper=50)),
        se=se,
        period=rng.choice(["before the journal asked for open data", "after"], m),
        date=pd.Timestamp("2001-01-01") + pd.to_timedelta(rng.integers(4000, size=m), "D"),
        **{OVER: rng.integers(2001, 2013, m), SIZE: rng.lognormal(4, 2.5, m).round()},
    )


BY = {"by": "journal"}
CALLS = {
    "hist": BY,
    "hist, corrected": BY | {"selection_ratio": "auto"},
    "hist, cut": BY | {"selected_below": 0.005, "log": True},
    "curve": BY | {"confidence": 0.95, "pseudo_labels": True},
    "curve, with covariates": BY | {"covariates": SIZE, "confidence": 0.95},
    "reliability": BY | {"confidence": 0.95},
    "reliability, own score": BY | {"confidence": 0.95, "score": {NAMES[0]: "p", "b": "q_value"}},
    "groups": BY,
    "groups, both readings": BY | {"column": "fdr_significant", "selection_ratio": "auto"},
    "groups, two keys": {"by": ["journal", "period"], "column": "n_tests"},
    "overview": BY | {"confidence": 0.95, "selection_ratio": "auto"},
    "compare": {"candidates": {NAMES[0]: BY, NAMES[1]: {}, NAMES[2]: {"method": "smooth"}}},
    "sensitivity": BY,
    "selection": BY,
    "trend": BY | {"over": OVER},
    "trend, by date": BY | {"over": "date"},
    "null": BY | {"z": "z"},
    "effects": BY | {"z": "z"},
    "effects, of ratios": BY | {"estimate": "ratio", "log_se": "se"},
    "covariates": {"covariates": ["journal", SIZE, "date"], "confidence": 0.95},
    "covariates, by group": BY | {"covariates": [SIZE, OVER]},
}


def draw(name, table):
    drawn = getattr(table.lfdr.plot, name.split(",")[0])(**CALLS[name])
    return np.ravel(drawn)[0].figure


def faults(figure):
    """What is wrong with the texts that a figure really draws."""
    drawn = {}
    original = Text.draw

    def record(text, renderer):
        original(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn[text] = text.get_text(), text.get_window_extent(renderer).padded(-0.5)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.canvas.draw()
    assert len(drawn) > 5

    def leaves(box, frame):
        return not (frame.contains(*box.min) and frame.contains(*box.max))

    found = [
        f"{one!r} overlaps {other!r}"
        for (one, box), (other, other_box) in itertools.combinations(drawn.values(), 2)
        if box.overlaps(other_box)
    ]
    found += [f"{text!r} is cut" for text, box in drawn.values() if leaves(box, figure.bbox)]
    for ax in figure.axes:
        legend = ax.get_legend()
        for text, box in (drawn[one] for one in ax.texts if one in drawn):
            found += [f"{text!r} leaves its panel"] * leaves(box, ax.bbox)
            if legend is not None and box.overlaps(legend.get_window_extent()):
                found.append(f"the legend covers {text!r}")
        found += ["a panel is squeezed"] * bool(ax.bbox.width < 1.2 * figure.dpi)
    return found


def test_every_plot_is_tried():
    assert {name.split(",")[0] for name in CALLS} == set(pdlfdr.plot.__all__)


def test_the_check_can_fail():
    ax = pdlfdr.plot.curve(literature(1))
    ax.text(0.03, 0.96, "over", transform=ax.transAxes)
    ax.text(0.95, 0.5, "outside", transform=ax.transAxes)
    assert [fault.split()[-1] for fault in faults(ax.figure)] == ["'over'", "panel"]


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    "n_groups", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 18))]
)
@pytest.mark.slow
def test_no_text_overlaps_or_leaves_its_panel(name, n_groups):
    assert faults(draw(name, literature(n_groups))) == []


@pytest.mark.parametrize("name", [name for name in CALLS if "," not in name])
def test_no_words_of_ours_go_to_tex(name):
    with matplotlib.rc_context({"text.usetex": True}):
        figure = draw(name, literature(2))
    texts = [text.get_text() for text in figure.findobj(Text) if text.get_usetex()]
    assert [text for text in texts if text.strip("0123456789.e+-")] == []


def test_names_of_categories_are_whole():
    lower = draw("covariates", literature(18)).axes[3]
    assert [" ".join(one.get_text().split()) for one in lower.get_xticklabels()] == sorted(NAMES)


def test_verdicts_lie_above_the_data_and_one_score_has_a_band():
    figure = draw("reliability", literature(3))
    figure.canvas.draw()
    for ax in figure.axes:
        highest = max(ax.transData.transform(line.get_xydata())[:, 1].max() for line in ax.lines)
        assert min(text.get_window_extent().y0 for text in ax.texts) > highest
        assert sum("Poly" in type(one).__name__ for one in ax.collections) == 1


@pytest.mark.parametrize("sign", [1, -1])
def test_the_null_of_absolute_values_is_folded(sign):
    table = pd.DataFrame({"z": sign * abs(np.random.default_rng(0).normal(size=50_000))})
    ax = table.lfdr.plot.null(z="z", bins=20)
    z, density = ax.lines[0].get_data()
    middles = [bar.get_center()[0] for bar in ax.patches]
    heights = [bar.get_height() for bar in ax.patches]
    assert min(sign * z) == 0
    np.testing.assert_allclose(np.interp(middles, z, density), heights, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n_groups"), [("overview", 4), ("hist", 5), ("trend", 12)])
def test_the_layouts_at_their_limits(name, n_groups):
    assert faults(draw(name, literature(n_groups))) == []
