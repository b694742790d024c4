"""The plots draw the numbers that the public functions return."""

import io
import warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pdlfdr
from tests import reference

PLOTS = ["hist", "curve", "reliability", "groups", "overview"]
P = reference.draw(1200, 0.6)[0]


@pytest.fixture(autouse=True)
def _leave_pyplot_alone(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *args, **kwargs: pytest.fail("show was called"))
    plt.switch_backend("Agg")
    before = dict(matplotlib.rcParams)
    yield
    plt.close("all")
    assert dict(matplotlib.rcParams) == before


def line(ax, label):
    (found,) = (item for item in ax.lines if item.get_label().startswith(label))
    return found


def as_svg(drawn):
    buffer = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        np.ravel(drawn)[0].figure.savefig(buffer, format="svg")
    return buffer.getvalue()


@pytest.mark.parametrize("top", [1, 0.25])
def test_hist(top):
    ax = pdlfdr.plot.hist(P, selected_below=top, bins=20)
    heights = np.histogram(P[top >= P], 20, (0, top), density=True)[0]
    assert_allclose([bar.get_height() for bar in ax.patches], heights * top)
    assert line(ax, "uniform").get_ydata()[0] == 1
    pi0 = pdlfdr.null_proportion(P, selected_below=top)
    assert line(ax, "null share").get_ydata()[0] == pytest.approx(pi0)
    x, density = line(ax, "fitted density").get_data()
    assert_allclose(np.minimum(pi0 / density, 1)[5:], pdlfdr.fit(P, selected_below=top)(x[5:]))


@pytest.mark.parametrize("method", ["isotonic", "smooth"])
def test_curve(method):
    ax = pdlfdr.plot.curve(
        P, method=method, alpha=0.3, log=True, confidence=0.9, pseudo_labels=True
    )
    table = pdlfdr.calibrate(P, method=method, alpha=0.3).sort_values("p_value")
    x, y = line(ax, "local FDR").get_data()
    assert_allclose(y, pdlfdr.fit(P, method=method)(x))
    assert_allclose(line(ax, "q-value").get_xydata(), table[["p_value", "q_value"]])
    assert list(line(ax, "threshold").get_ydata()) == [0.3, 0.3]
    assert ax.lines[-1].get_xdata()[0] == table.query("reject")["p_value"].max()
    band, dots, _ = ax.collections
    assert band.get_label() == "90% pointwise interval"
    assert_allclose(
        dots.get_offsets(), table.query("pseudo_label <= 3")[["p_value", "pseudo_label"]]
    )
    assert ax.get_xscale() == "log"


@pytest.mark.parametrize("bandwidth", [None, 0.1])
def test_reliability(studies, bandwidth):
    axes = studies.groupby("journal").lfdr.plot.reliability(bins=10, bandwidth=bandwidth)
    table = studies.lfdr.reliability(by="journal", bandwidth=bandwidth).query("n >= 1")
    assert [ax.get_title() for ax in axes] == ["A", "B", "C"]
    for score, label in [
        ("p_value", "p-value"),
        ("q_value", "q-value"),
        ("local_fdr", "local FDR"),
    ]:
        drawn = pd.DataFrame(line(axes[1], label).get_xydata()).dropna()
        own = table[(table["journal"] == "B") & (table["score"] == score)].set_index("mean_score")
        assert len(drawn) > 3
        assert_allclose(drawn[1], own.loc[drawn[0], "null_rate"])
    assert line(axes[0], "q-value").get_color() == line(pdlfdr.plot.curve(P), "q-value").get_color()


def test_groups(studies):
    ax = studies.lfdr.plot.groups(by="journal", column="fdr_significant")
    table = studies.lfdr.summary(by="journal", confidence=0.95).sort_values("fdr_significant")
    bars, dots = ax.collections
    assert [label.get_text() for label in ax.get_yticklabels()] == table["journal"].tolist()
    assert_allclose(dots.get_offsets()[:, 0], table["fdr_significant"])
    ends = np.array(bars.get_segments())[:, :, 0]
    assert_allclose(ends, table[["fdr_significant_lower", "fdr_significant_upper"]])
    assert len(studies.lfdr.plot.groups(by="journal", column="n_tests").collections) == 1
    with pytest.raises(KeyError, match="'pi0'"):
        studies.lfdr.plot.groups(by="journal", column="notes")


@pytest.mark.parametrize("name", PLOTS)
def test_given_axes_are_used_and_labelled(name):
    figure, axes = plt.subplots(1, 3)
    drawn = getattr(pdlfdr.plot, name)(P, ax=axes if name == "overview" else axes[0])
    assert drawn is (figure if name == "overview" else axes[0])
    assert axes[0].get_xlabel()
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize("name", PLOTS)
def test_users_text_is_drawn_as_typed(studies, name):
    names = {"A": "$5 {a}$", "B": "_x", "C": r"$\nothing^$"}
    table = studies.assign(**{"$^$": studies["journal"].map(names), "_$mine$": studies["p"]})
    scores = {"score": "_$mine$"} if name in ("reliability", "overview") else {}
    svg = as_svg(getattr(table.lfdr.plot, name)(by="$^$", **scores))
    assert all(f">{text}<" in svg for text in [*names.values(), *scores.values()])


@pytest.mark.slow
@pytest.mark.odd_data
@pytest.mark.parametrize("name", [*PLOTS, "sensitivity"])
@pytest.mark.parametrize(
    "options",
    [
        {"covariates": np.arange(308) % 7},
        {"decimals": "auto"},
        {"method": "smooth", "shrink": True},
        {"n_tests": 5000},
        {"decimals": 2, "selected_below": 0.5},
    ],
    ids=str,
)
def test_awkward_families_and_options_draw(name, options):
    if name == "sensitivity" and {"n_tests", "selected_below"} & set(options):
        with pytest.raises(ValueError, match="cannot be combined"):
            pdlfdr.plot.sensitivity(P, **options)
        return
    p = [*P[:300], "ns", "<.001", np.nan, 0.2, 0, 0, 1, 1]
    by = ["many"] * 302 + ["none", "one", "zeros", "zeros", "ones", "ones"]
    svg = as_svg(getattr(pdlfdr.plot, name)(p, by=by, **options))
    assert all(f">{group}<" in svg for group in by)


@pytest.mark.parametrize("name", PLOTS)
def test_xarray(name):
    grid = xr.DataArray(P.reshape(2, -1), {"depth": [5, 50]}, ("depth", "site"))
    assert (">50<" if name == "groups" else ">depth = 50<") in as_svg(
        getattr(grid.lfdr.plot, name)(dim="site")
    )


@pytest.mark.odd_data
@pytest.mark.parametrize("name", PLOTS)
def test_too_many_panels_are_refused(name):
    with pytest.raises(ValueError, match=r"120 families.*at most (20|36|100)\."):
        getattr(pdlfdr.plot, name)(P, by=np.arange(1200) // 10)
    assert not plt.get_fignums()


@pytest.mark.slow
def test_a_million_tests_make_a_small_file():
    p = reference.draw(10**6)[0]
    assert len(as_svg(pdlfdr.plot.overview(p))) < 200_000
    assert len(as_svg(pdlfdr.plot.curve(p, pseudo_labels=True))) < 400_000


def test_a_smoothed_line_ends_where_its_score_does(studies):
    (_, line) = studies.lfdr.plot.reliability(score="q_value", bandwidth=0.3, pi0=0.6).lines
    assert line.get_xdata()[~np.isnan(line.get_ydata())].max() == 0.6


def test_hist_marks_what_a_warning_names():
    with pytest.warns(pdlfdr.HeapWarning):
        ax = pdlfdr.plot.hist(np.r_[P, [0.5] * 200])
    assert list(line(ax, "_heap").get_xdata()) == [0.5, 0.5]
    assert "heap" in [text.get_text() for text in ax.texts]


def test_hist_shows_pi0_beside_a_tall_first_bar():
    ax = pdlfdr.plot.hist(reference.draw(5000, 0.3, 0, (0.1, 4))[0])
    height = (ax.transData + ax.transAxes.inverted()).transform
    assert height((0, line(ax, "null share").get_ydata()[0]))[1] > 0.1
    assert height((0, ax.patches[0].get_height()))[1] < 1


@pytest.mark.parametrize("method", ["isotonic", "smooth"])
def test_hist_shows_what_the_correction_adds(method):
    p = pdlfdr.simulate.TwoGroups(0.6).sample(20_000, selection_ratio=3)["p_value"]
    ax = pdlfdr.plot.hist(p, selection_ratio=3, method=method, bins=20)
    seen, added = np.reshape([bar.get_height() for bar in ax.patches], (2, -1))
    assert_allclose(seen, np.histogram(p, 20, (0, 1))[0] * 20 / (len(p) + 2 * (p > 0.05).sum()))
    pi0 = pdlfdr.null_proportion(p, selection_ratio=3, method=method)
    assert line(ax, "null share").get_ydata()[0] == pi0
    assert_allclose(added, [0, *2 * seen[1:]])
    x, density = line(ax, "fitted density").get_data()
    assert density[x <= 0.05][-1] / density[x > 0.05][0] == pytest.approx(3)
    assert np.interp(0.525, x, density) == pytest.approx(seen[10], rel=0.15)


def test_the_diagram_suits_its_bins_and_states_a_verdict(studies):
    axes = studies.lfdr.plot.reliability(by="journal", confidence=0.9)
    table = studies.lfdr.evaluate(by="journal", confidence=0.9).query("journal == 'A'")
    for text, (_, row) in zip(axes[0].texts, table.iterrows(), strict=True):
        fails = row["calibration_p"] <= 0.1
        assert (text.get_fontweight() == "bold") == fails
        assert ("cautious" in text.get_text()) == ("cautious" in row["notes"])
        assert ("overconfident" in text.get_text()) == ("overconfident" in row["notes"])
    assert len(line(axes[0], "p-value").get_xdata()) < 10
    assert all(item.get_xydata().max() <= ax.get_ylim()[1] for ax in axes for item in ax.lines)
    given = studies.lfdr.plot.reliability(bins="isotonic", score="p_value", confidence=0.9)
    expected = studies.lfdr.reliability(bins="isotonic", score="p_value")
    assert_allclose(line(given, "p-value").get_xydata(), expected[["mean_score", "null_rate"]])


def test_compare(studies):
    candidates = {"$pooled^$": {}, "_own": {"by": "journal"}}
    ax, table = studies.lfdr.plot.compare(candidates), studies.lfdr.compare(candidates)
    bars, dots = ax.collections
    assert_allclose(dots.get_offsets()[:, 0], table["difference"])
    assert_allclose(
        np.ptp(np.array(bars.get_segments())[:, :, 0], axis=1), 4 * table["difference_se"]
    )
    assert all(f">{name}<" in as_svg(ax) for name in candidates)


def test_sensitivity(studies):
    axes = studies.lfdr.plot.sensitivity(by="journal", cluster="article")
    ratios = line(axes[1], "corrected").get_xdata()
    table = studies.lfdr.sensitivity(by="journal", ratios=ratios).query("journal == 'B'")
    cautious = studies.lfdr.summary(by="journal", selected_below=0.05)["fdr_significant"][1]
    assert line(axes[1], "significant results").get_ydata()[0] == cautious < axes[1].get_ylim()[1]
    assert_allclose(
        line(axes[1], "corrected").get_xydata(), table[["selection_ratio", "fdr_significant"]]
    )
    ratio = studies.lfdr.summary(by="journal", selection_ratio="auto")["selection_ratio"][1]
    assert line(axes[1], "estimated").get_xdata()[0] == ratio
    assert line(pdlfdr.plot.sensitivity(P, selection_ratio=3), "given").get_xdata()[0] == 3


def test_sensitivity_warns_about_the_marked_ratio_alone():
    printed = pdlfdr.simulate.TwoGroups(0.4, (0.1, 6)).sample(8000, selection_ratio=8)
    with pytest.warns(pdlfdr.TailWarning):
        printed.lfdr.plot.sensitivity(selection_ratio=1)
    with warnings.catch_warnings(action="error"):
        printed.lfdr.plot.sensitivity(selection_ratio=8)


def test_null():
    tests = pd.DataFrame(
        {"z": np.random.default_rng(0).normal(0.5, 1.2, 4000), "g": ["$a^$", "b"] * 2000}
    )
    axes, table = tests.lfdr.plot.null(z="z", by="g"), tests.lfdr.empirical_null(z="z", by="g")
    for label, peak in (("theoretical", 0), ("fitted", table["null_mean"][1])):
        z, density = line(axes[1], label).get_data()
        assert z[density.argmax()] == pytest.approx(peak, abs=0.02)
    assert ">$a^$<" in as_svg(axes)
    assert ">controls<" in as_svg(tests.lfdr.plot.null(z="z", controls=tests.index < 500))


def test_the_default_curve_shows_tests_on_both_sides_of_the_threshold():
    p = reference.draw(20_000, 0.95, 0, (0.1, 8))[0]
    ax, threshold = pdlfdr.plot.curve(p), pdlfdr.summary(p)["p_threshold"].item()
    assert 0.2 < (ax.transData + ax.transAxes.inverted()).transform((threshold, 0))[0] < 0.8


def test_the_curve_counts_discoveries_that_were_all_typed_as_bounds():
    typed = np.where(P <= 0.05, "<.05", P.astype(str))
    count = pdlfdr.summary(typed, selected_below=0.05, pi0=0.1)["n_discoveries"].item()
    ax = pdlfdr.plot.curve(typed, selected_below=0.05, pi0=0.1)
    assert [text.get_text() for text in ax.texts] == [f"{count} discoveries"]


@pytest.mark.odd_data
@pytest.mark.parametrize("decimals", [None, 2, "auto"])
def test_default_bars_show_a_step_and_no_comb(decimals):
    p = pdlfdr.simulate.TwoGroups(1).sample(300_000, selection_ratio=3)["p_value"]
    bars = pdlfdr.plot.hist(p.map("{:.2f}".format), decimals=decimals).patches
    below, above = (
        [bar.get_height() for bar in bars if side * (bar.get_x() - 0.05) > 0.02] for side in (-1, 1)
    )
    assert len(below) >= 2
    assert_allclose(np.array(below) / np.mean(above), 3, rtol=0.1)
    assert_allclose(above, np.mean(above), rtol=0.1)


@pytest.mark.odd_data
def test_groups_keeps_years_in_order_and_colours_by_the_other_key(studies):
    ax = studies.assign(year=2000 + studies.index % 7).lfdr.plot.groups(by=["journal", "year"])
    assert [label.get_text() for label in ax.get_yticklabels()][::-1] == [
        str(2000 + i) for i in range(7)
    ]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["A", "B", "C"]


@pytest.mark.odd_data
def test_groups_draws_an_interval_without_an_end():
    ax = pdlfdr.plot.groups(
        P, by=np.arange(1200) < 12, column="selection_ratio", selection_ratio="auto"
    )
    assert all(np.ptp(segment[:, 0]) > 0 for segment in ax.collections[0].get_segments())


def test_figures_fit_a_page_or_say_which_plot_does():
    p = reference.draw(36_000)[0]
    for name, n in (("curve", 36), ("groups", 100), ("overview", 4)):
        figure = np.ravel(getattr(pdlfdr.plot, name)(p, by=np.arange(36_000) % n))[0].figure
        assert (figure.get_size_inches() <= (13, 10.5)).all()
    with pytest.warns(pdlfdr.ArgumentWarning, match="plot.groups"):
        pdlfdr.plot.overview(p, by=np.arange(36_000) % 5)


@pytest.mark.parametrize("options", [{}, {"covariates": None}], ids=str)
def test_the_overview_draws_the_interval_of_a_curve_without_covariates(options):
    tests = pdlfdr.simulate.TwoGroups(0.7).sample(2000)
    curve = tests.lfdr.plot.overview(confidence=0.95, **options).axes[1]
    assert [one.get_label() for one in curve.collections] == ["95% pointwise interval"]


def test_a_finding_about_covariates_marks_no_p_value():
    rng = np.random.default_rng(0)
    x = rng.random(8000)
    table = pd.DataFrame({"x": x, "z": rng.normal(size=8000) * np.where(x > 0.93, 1.8, 0.97)})
    tests = table.lfdr.add_p_value(z="z", null="theoretical")
    with pytest.warns(pdlfdr.CovariateWarning, match="take the discoveries"):
        ax = tests.lfdr.plot.hist(covariates="x")
    assert max(np.max(one.get_xdata()) for one in ax.lines) <= 1


@pytest.mark.parametrize("null", ["theoretical", "empirical"])
def test_the_overview_takes_statistics(null):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"b": rng.normal(0.4 + 4 * (rng.random(3000) < 0.1)) / 2, "se": 0.5})
    chain = table.lfdr(estimate="b", se="se", null=null)
    expected = line(chain.add_p_value().lfdr.plot.curve(), "local FDR").get_xydata()
    assert_allclose(line(chain.plot.overview().axes[1], "local FDR").get_xydata(), expected)


def test_the_overview_of_a_chain_reads_its_statistics_unless_p_is_named():
    table = pd.DataFrame({"p": P, "z": np.random.default_rng(0).normal(size=len(P))})
    drawn = table.lfdr(z="z").plot.overview("p").axes[1]
    expected = line(pdlfdr.plot.curve(P), "local FDR").get_xydata()
    assert_allclose(line(drawn, "local FDR").get_xydata(), expected)
    of_z = table[["z"]].lfdr.add_p_value(z="z").lfdr.plot.curve().texts[0].get_text()
    assert table.lfdr(z="z").plot.overview().axes[1].texts[0].get_text() == of_z


def test_log_tells_the_overview_that_intervals_are_of_ratios():
    z = np.random.default_rng(0).normal(4 * (np.arange(2000) < 300))
    table = pd.DataFrame(
        {name: np.exp(z + 1.959964 * k) for name, k in zip("alu", (0, -1, 1), strict=True)}
    )
    drawn = table.lfdr.plot.overview(estimate="a", interval=("l", "u"), log=True).axes[1]
    expected = table.assign(z=z).lfdr.plot.overview(z="z").axes[1]
    assert drawn.texts[0].get_text() == expected.texts[0].get_text()


@pytest.mark.parametrize(
    "how",
    [{"null": "conservative"}, {"controls": np.arange(6000) < 3000}],
    ids=["null", "controls"],
)
def test_a_chain_with_a_fitted_null_is_not_passed_over_in_silence(how):
    table = pd.DataFrame({"z": np.random.default_rng(0).normal(0, 1.5, 6000)})
    table = table.lfdr.add_p_value(z="z", null="theoretical").rename(columns={"p_value": "p"})
    chain = table.lfdr(z="z", **how)
    fitted = chain.add_p_value().lfdr(**how)
    assert (
        chain.plot.overview().axes[1].texts[0].get_text() == fitted.plot.curve().texts[0].get_text()
    )
    n_discoveries = fitted.summary()["n_discoveries"].item()
    assert chain.summary()["n_discoveries"].item() == n_discoveries
    with pytest.warns(pdlfdr.ArgumentWarning, match="is not applied.*'p'"):
        assert table.lfdr(**how).summary()["n_discoveries"].item() > 100 + n_discoveries
