"""add_p_value, against SciPy's distributions and tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pdlfdr

T = np.array([-30, -2.1, 0, 0.4, 3.3, 25])
DF = np.array([200, 3, 8, 1.5, 40, 1000])
TABLE = pd.DataFrame({"t": T, "df": DF, "square": T**2, "b": T / 8, "se": 1 / 8})


def p_value(table=TABLE, **arguments):
    return table.lfdr.add_p_value(**arguments)["p_value"].to_numpy()


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("student", [False, True])
def test_signed_statistics(alternative, student):
    null = stats.t(DF) if student else stats.norm()
    tails = {"two-sided": 2 * null.sf(abs(T)), "less": null.cdf(T), "greater": null.sf(T)}
    reach = null.ppf(0.95) / 8
    ends = (T / 8 - reach, T / 8 + reach)
    for form in [
        {"t" if student else "z": "t"},
        {"estimate": "b", "se": "se"},
        {"estimate": "b", "interval": ends, "confidence": 0.9},
        {
            "estimate": np.exp(T / 8),
            "interval": tuple(np.exp(ends)),
            "confidence": 0.9,
            "log": True,
        },
    ]:
        found = p_value(**form, df="df" if student else None, alternative=alternative)
        assert_allclose(found, tails[alternative], rtol=1e-7)


def test_unsigned_statistics():
    assert_allclose(p_value(f="square", df=1, df2="df"), 2 * stats.t.sf(abs(T), DF), rtol=1e-9)
    assert_allclose(p_value(chi2="square", df=1), 2 * stats.norm.sf(abs(T)), rtol=1e-9)
    assert_allclose(
        p_value(neg_log10=[0, 1, 2, 7.5, 300, 400]), [1, 0.1, 0.01, 10**-7.5, 1e-300, 0]
    )


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_correlation(alternative):
    x, noise = np.random.default_rng(0).standard_normal((2, 25))
    test = stats.pearsonr(x, x / 2 + noise, alternative=alternative)
    assert_allclose(p_value(r=test.statistic, n=25, alternative=alternative), test.pvalue)


def test_a_perfect_correlation_has_p_0_and_missing_input_no_p():
    assert_allclose(p_value(pd.DataFrame({"r": [1, -1, None]}), r="r", n=10), [0, 0, np.nan])


def test_statistics_as_typed():
    typed = pd.DataFrame(
        {"t": ["−2,1", "2,100", " 2.1* ", "–2.1", "NA"], "df": ["3", 3, "3,0", "3", "3"]}
    )
    assert_allclose(p_value(typed, t="t", df="df"), [2 * stats.t.sf(2.1, 3)] * 4 + [np.nan])
    with pytest.raises(ValueError, match="decimals or thousands"):
        p_value(pd.DataFrame({"df": ["1,234", "30"]}), t=2.0, df="df")
    with pytest.raises(ValueError, match="'<1'"):
        p_value(pd.DataFrame({"f": ["<1", "3"]}), f="f", df=1, df2=20)


@pytest.mark.parametrize(
    ("arguments", "bad"),
    [
        ({"t": 2.0, "df": "x"}, 0),
        ({"t": "x", "df": 5}, np.inf),
        ({"r": "x", "n": 9}, 1.2),
        ({"r": 0.1, "n": "y"}, 2),
        ({"estimate": 1.0, "se": "x"}, -1),
        ({"chi2": "x", "df": 1}, -0.1),
        ({"f": 2.0, "df": 1, "df2": "x"}, -3),
        ({"neg_log10": "x"}, -1),
        ({"estimate": 1.0, "interval": ("x", 2.0)}, 3),
        ({"estimate": 1.0, "interval": ("x", 2.0), "log": True}, 0),
    ],
)
def test_impossible_input_names_the_row_or_becomes_missing(arguments, bad):
    table = pd.DataFrame({"x": [0.5, bad], "y": [9, bad]}, index=["fine", "wrong"])
    with pytest.raises(ValueError, match="row 'wrong'"):
        p_value(table, **arguments)
    with pytest.warns(pdlfdr.LfdrWarning, match="row 'wrong'"):
        assert np.isnan(p_value(table, **arguments, errors="coerce")).tolist() == [False, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Got none"),
        ({"t": "t"}, "t=, df="),
        ({"t": "t", "z": "t", "df": 3}, "one of these sets"),
        ({"z": "t", "alternative": "two_sided"}, "'two-sided'"),
        ({"chi2": "square", "df": 1, "alternative": "less"}, "sign"),
        ({"estimate": "b", "se": "se", "log": True}, "log=True goes with"),
        ({"estimate": "b", "interval": "se"}, "pair"),
    ],
)
def test_unclear_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        p_value(**arguments)


def test_groupby_and_series():
    expected = p_value(z="t")
    assert_allclose(p_value(TABLE.groupby("se"), z="t"), expected)
    assert_allclose(p_value(TABLE["t"], z="t"), expected)


@pytest.mark.parametrize(
    ("name", "typed", "meant"),
    [
        ("df", ["1.170", "39"], None),
        ("df", ["1,170", "39.5"], None),
        ("chi2", ["1.170", "3,9"], None),
        ("df", ["1.170", "39.5"], [1.17, 39.5]),
        ("df", [1.175, "39"], [1.175, 39]),
        ("chi2", ["1.170", "39"], [1.17, 39]),
    ],
)
def test_a_mark_that_may_be_for_thousands_is_not_guessed(name, typed, meant):
    table = pd.DataFrame({"chi2": [3, 4], "df": [2, 2]})

    def p_values(column):
        return table.assign(**{name: column}).lfdr.add_p_value(chi2="chi2", df="df")["p_value"]

    if meant is None:
        with pytest.raises(ValueError, match=r"1 entry.*\(row 0\).*thousands"):
            p_values(typed)
    else:
        assert p_values(typed).equals(p_values(meant))


@pytest.mark.parametrize("endless", [np.inf, "Inf"])
def test_infinite_values_give_the_limit(endless):
    table = pd.DataFrame({"x": [2.0], "df": [endless], "low": 0.0, "high": 4.0})
    for arguments, expected in [
        ({"t": "x", "df": "df"}, 2 * stats.norm.sf(2)),
        ({"estimate": "x", "interval": ("low", "high"), "df": "df"}, 0.05),
        ({"f": "x", "df": 3, "df2": "df"}, stats.chi2.sf(6, 3)),
        ({"f": "x", "df": "df", "df2": 4}, stats.chi2.cdf(2, 4)),
        ({"neg_log10": "df"}, 0),
    ]:
        assert_allclose(table.lfdr.add_p_value(**arguments)["p_value"], [expected], rtol=1e-10)
    with pytest.raises(ValueError, match="must be finite"):
        table.lfdr.add_p_value(chi2="x", df="df")


def test_what_a_comma_means_does_not_depend_on_the_partitions():
    dd = pytest.importorskip("dask.dataframe")
    table = pd.DataFrame({"f": ["1,234", "2,345", "3,5", "4,567"]})
    lazy = dd.from_pandas(table, npartitions=4)
    expected = stats.f.sf([1.234, 2.345, 3.5, 4.567], 2, 9)
    for data in (lazy, table.to_xarray().chunk(index=1)):
        assert_allclose(pdlfdr.add_p_value(data, f="f", df=2, df2=9).compute()["p_value"], expected)
    with pytest.raises(ValueError, match="thousands"):
        pdlfdr.add_p_value(lazy[lazy["f"] != "3,5"], f="f", df=2, df2=9).compute()
