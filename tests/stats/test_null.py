"""The empirical null and negative controls, against an optimiser, SciPy and simulated truth."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import pdlfdr
from pdlfdr.stats import null
from pdlfdr.stats.arrays.tests import Signed
from tests.benchmarks import nulls

TESTS = nulls.draw(3000, 3, 0.4, 1.2, 0.1, 2, 0)[["z", "draw"]]
TESTS["known"] = TESTS.index % 10 == 0


def test_the_fit_to_the_centre_is_the_truncated_maximum_likelihood():
    z = TESTS["z"].to_numpy()
    mean, sd = np.median(z), stats.iqr(z) / 1.349
    for _ in range(2):
        low, high = mean + np.array([-1, 1]) * sd * 4.3 * np.exp(-0.26 * np.log10(len(z)))

        def cost(x, low=low, high=high):
            normal = stats.norm(*x)
            return -np.mean(normal.logpdf(z[(z >= low) & (z <= high)])) + np.log(
                normal.cdf(high) - normal.cdf(low)
            )

        mean, sd = optimize.minimize(cost, [mean, sd], method="Nelder-Mead", tol=1e-9).x
    nothing = np.zeros(0), np.zeros(0, dtype=int)
    found = null.fit_centre(null.Statistics.of(z, np.zeros(len(z), dtype=int), None, nothing, 1))
    assert_allclose([found.mean[0], found.sd[0]], [mean, sd], atol=0.003)


@pytest.mark.odd_data
@pytest.mark.parametrize(("share", "sides"), [(0.05, 2), (0.2, 1)])
def test_it_is_near_the_known_null_and_its_intervals_cover(share, sides):
    found = nulls.cell(1000, 100, 0.3, 1.3, share, sides, 0)
    assert found["empirical"] < 0.004
    assert min(found["mean covered"], found["sd covered"]) >= 0.9


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_p_values_are_against_the_fitted_null(alternative):
    warns = pytest.warns(pdlfdr.ArgumentWarning, match='by="direction"')
    with contextlib.nullcontext() if alternative == "two-sided" else warns:
        found = TESTS.lfdr.add_p_value(z="z", null="empirical", by="draw", alternative=alternative)
    fitted = TESTS.lfdr.empirical_null(z="z", by="draw").loc[TESTS["draw"]].reset_index()
    z = (TESTS["z"] - fitted["null_mean"]) / fitted["null_sd"]
    tails = {"less": stats.norm.cdf(z), "greater": stats.norm.sf(z)}
    assert_allclose(found["p_value"], tails.get(alternative, 2 * stats.norm.sf(abs(z))))
    assert_array_equal(found["direction"], np.sign(z))


def test_controls_give_ranks():
    found = TESTS.lfdr.add_p_value(z="z", controls="known", by="draw")
    assert_array_equal(found["p_value"].isna(), TESTS["known"])
    for _, row in found[~found["known"]].iloc[::97].iterrows():
        controls = TESTS.query("known and draw == @row.draw")["z"]
        fewer = min((controls >= row["z"]).sum(), (controls <= row["z"]).sum())
        assert row["p_value"] == pytest.approx(min(2 * (1 + fewer) / 301, 1))
        assert row["direction"] == np.sign(row["z"] - controls.median()) or row["p_value"] == 1
    table = TESTS.lfdr.empirical_null(z="z", controls="known", by="draw")
    assert_allclose(table["null_sd"], TESTS.query("known").groupby("draw")["z"].std())
    assert "300 controls allow two-sided p-values down to 0.0066" in table["notes"][0]


@pytest.mark.parametrize("df", [1, 4, 200, 1e6, 1e25])
def test_large_statistics_stay_finite_and_in_order(df):
    t = np.concatenate([np.linspace(0, 400, 4001), np.geomspace(401, 1e150, 3000)])
    z = Signed(t, np.full(len(t), df)).z()
    assert np.isfinite(z).all()
    assert (np.diff(z) > 0).all()
    assert_allclose(z[1:300], stats.norm.isf(stats.t.sf(t[1:300], df)), rtol=1e-9)


@pytest.mark.parametrize("how", [{"null": "empirical"}, {"controls": "known"}], ids=str)
def test_every_container_and_statistic_agrees(how):
    dd = pytest.importorskip("dask.dataframe")
    expected = TESTS.lfdr.add_p_value(z="z", by="draw", **how)
    table = TESTS.lfdr.empirical_null(z="z", by="draw", **how)
    lazy = dd.from_pandas(TESTS, npartitions=7)
    assert_frame_equal(pdlfdr.add_p_value(lazy, z="z", by="draw", **how).compute(), expected)
    assert_frame_equal(pdlfdr.empirical_null(lazy, z="z", by="draw", **how), table)
    grid = TESTS.set_index(["draw", TESTS.index % 3000]).rename_axis(["draw", "i"]).to_xarray()
    for data in (grid, grid.chunk(draw=1, i=999)):
        found = data.lfdr.add_p_value(z="z", dim="i", **how)["p_value"]
        assert_allclose(found.values.ravel(), expected["p_value"])
    t = stats.t.isf(stats.norm.sf(TESTS["z"]), 8)
    for form in (
        {"t": t, "df": 8},
        {"r": t / np.sqrt(8 + t**2), "n": 10},
        {"estimate": 2 * t, "se": 2, "df": 8},
    ):
        found = TESTS.groupby("draw").lfdr.add_p_value(**form, **how)
        assert_allclose(found["p_value"], expected["p_value"], rtol=1e-3)


@pytest.mark.parametrize(("mean", "sd"), [(1, 1), (0, 1.5), (0, 2.5)])
def test_a_centre_that_makes_the_discoveries_warns_with_both_counts(mean, sd):
    model = pdlfdr.simulate.TwoGroups(0.97, stats.norm(4), null=stats.norm(), two_sided=True)
    tests = model.sample(5000, null_mean=mean, null_sd=sd)
    assert_allclose(tests.query("is_null")["z"].agg(["mean", "std"]), [mean, sd], atol=0.05)
    with pytest.warns(pdlfdr.NullWarning, match='null="conservative".*"theoretical"') as caught:
        assert_allclose(
            tests.lfdr.add_p_value(z="z", prefix="new_")["new_p_value"], tests["p_value"]
        )
    counts = []
    for chosen in ("theoretical", "conservative"):
        with warnings.catch_warnings(action="ignore"):
            found = tests[["z"]].lfdr.add_p_value(z="z", null=chosen).lfdr.summary()
        counts.append(found["n_discoveries"].item())
    assert "{:,} discoveries, but {:,} under".format(*counts) in str(caught[0].message)


@pytest.mark.parametrize("sd", [0.7, 1.4])
def test_the_conservative_null_is_the_fitted_one_with_an_sd_of_at_least_1(sd):
    tests = TESTS.assign(z=TESTS["z"] / 1.2 * sd)
    with warnings.catch_warnings(action="ignore"):
        fitted = tests.lfdr.empirical_null(z="z").iloc[0]
    z = (tests["z"] - fitted["null_mean"]) / max(fitted["null_sd"], 1)
    found = tests.lfdr.add_p_value(z="z", null="conservative")
    assert_allclose(found["p_value"], 2 * stats.norm.sf(abs(z)))


@pytest.mark.parametrize("how", [{"null": "empirical"}, {"controls": "known"}], ids=str)
def test_a_heap_stays_out_of_the_null_and_of_the_results(how):
    padded = pd.concat([TESTS, TESTS[:4000].assign(z=0.0)], ignore_index=True)
    with pytest.warns(pdlfdr.HeapWarning, match="at z = 0,"):
        found = padded.lfdr.add_p_value(z="z", **how)["p_value"]
    assert found[len(TESTS) :].isna().all()
    assert_allclose(found[: len(TESTS)], TESTS.lfdr.add_p_value(z="z", **how)["p_value"])


@pytest.mark.parametrize("m", [1000, 20_000])
@pytest.mark.parametrize(("share", "sides"), [(0, 1), (0.3, 1), (0.5, 1), (0.4, 2), (0.7, 2)])
def test_a_decided_null_or_no_centre_does_not_warn(m, share, sides):
    tests = nulls.draw(m, 1, 0, 1, share, sides, 0)
    assert "direction" not in tests.lfdr.add_p_value(z="z", null="theoretical")
    for z in (tests["z"].abs(), tests["z"].where(tests["z"].abs() > 1.96)):
        assert "direction" not in tests.lfdr.add_p_value(z=z)


@pytest.mark.parametrize(
    ("table", "options", "reason"),
    [
        (TESTS.abs(), {"z": "z", "null": "empirical"}, "one sign"),
        (TESTS[:40], {"z": "z", "null": "empirical"}, "too few tests"),
        (TESTS.abs(), {"chi2": "z", "df": 1, "null": "empirical"}, "statistic with a sign"),
        (TESTS.assign(known=False), {"z": "z", "controls": "known"}, "no controls"),
        (TESTS, {"z": "z", "controls": "z"}, "A control is marked"),
        (TESTS, {"z": "z", "controls": "known", "null": "empirical"}, "Use one"),
    ],
)
def test_what_gives_no_null_is_refused(table, options, reason):
    with pytest.raises(ValueError, match=reason):
        table.lfdr.add_p_value(**options)


@pytest.mark.parametrize(
    ("table", "options", "reason"),
    [
        (nulls.draw(5000, 1, 0, 1, 0.7, 2, 0), {"null": "empirical"}, "not normal|mostly null"),
        (TESTS, {"controls": TESTS.index % 45 == 0}, r"too few controls \(200\) for the top"),
        (TESTS[:190], {"controls": "known"}, r"few controls \(19\).*below 0.1\b"),
        (
            pd.concat([TESTS, TESTS[:9].assign(draw=7)]),
            {"null": "empirical", "by": "draw"},
            "family 7.*too few",
        ),
    ],
)
def test_a_doubtful_null_warns(table, options, reason):
    with pytest.warns(pdlfdr.NullWarning, match=reason):
        found = table.lfdr.add_p_value(z="z", **options)
    assert found["p_value"][1:100].notna().mean() > 0.8
