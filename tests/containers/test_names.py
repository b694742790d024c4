"""The p-value columns of other tools, and tables that were read wrongly."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pdlfdr
from tests import reference

P = reference.draw(300)[0]
TOOLS = ["Sig.", "Sig. (2-tailed)", "Asymp. Sig. (2-sided)", "Probt", "ProbF", "ProbChiSq"]
TOOLS += ["Pr..F.", "Pr..Chisq.", "P..t.", "p_wald", "P_BOLT_LMM", "pval_nominal", "nom_pval"]


@pytest.mark.parametrize("name", TOOLS)
def test_a_tools_name_counts_only_where_no_usual_one_stands(name):
    assert_array_equal(pd.DataFrame({name: P, "x": 1}).lfdr.local_fdr(), pdlfdr.local_fdr(P))
    assert_array_equal(pd.DataFrame({name: P / 2, "p": P}).lfdr.local_fdr(), pdlfdr.local_fdr(P))


@pytest.mark.parametrize("name", ["Adj. Sig.", "pval_beta", "p_adj", "FDR_BH", "sig", "pt", "PF"])
def test_adjusted_and_unclear_names_are_never_taken(name):
    with pytest.raises(KeyError, match="usual name"):
        pd.DataFrame({name: P}).lfdr.local_fdr()


def read(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(
    ("table", "wanted"),
    [
        (read("Table S2,\ngene,p value\nA,0.01\n"), "header=1"),
        (read("Table S2\ngene,P,beta\nA,0.01,2\n"), "header=1"),
        (read("Title,\nsubtitle,\ngene,Sig.\nA,0.01\n"), "header=2"),
        (read("gene;p\nA;0,01\n"), "sep=';'"),
        (read("gene\tpvalue\nA\t0.01\n"), "sep='\\t'"),
        (read("SNP  BP  P\nrs1  5  0.01\n"), 'sep=r"\\s+"'),
        (read("gene,p\nA,0.01\ngene,p\nB,0.4\n"), "header is repeated"),
        (pd.DataFrame({"LOG10P": [0.2, 7.3]}), "neg_log10='LOG10P'"),
        (pd.DataFrame({"p_liver": P, "p_heart": P}), "melt"),
        (pd.DataFrame({"P": [0.2, -9, 0.3, -9]}), "na_values=[-9]"),
    ],
)
def test_the_error_names_the_way_out(table, wanted):
    with pytest.raises((KeyError, ValueError)) as error:
        table.lfdr.calibrate()
    assert wanted in error.value.args[0]


@pytest.mark.parametrize(
    "p", [[0.2, 7.3, 3.0], [-0.2, -7.3], [-2.0, 0.3, 3], ["0.3", "***", "0.6"]]
)
def test_coercing_is_not_offered_where_it_would_drop_the_best_results(p):
    with pytest.raises(ValueError, match="cannot be used") as error:
        pdlfdr.local_fdr(p)
    assert "coerce" not in str(error.value)


@pytest.mark.parametrize(
    "use",
    [
        lambda x: x < 0.2,
        lambda x: 1 - x,
        lambda x: x == 0,
        lambda x: x[0],
        np.log,
        lambda x: x.mean(),
    ],
)
def test_a_column_hidden_by_the_accessor(use):
    with pytest.raises((TypeError, AttributeError), match=r'data\["lfdr"\]'):
        use(pd.DataFrame({"lfdr": P}).lfdr)
