"""Published data sets. Their authors are credited in docs/paper.md.

- t tests from 18 journals: Szucs and Ioannidis 2017, PLoS Biology 15(3) e2000797
- P-values in medical abstracts: Jager and Leek 2014, Biostatistics 15(1)
- Printed and recomputed p-values: Etemady, daraetemady/statcheck-linguistics
- Reproducibility Project: Psychology: Open Science Collaboration 2015, Science 349
- Breast cancer gene expression: Hedenfalk et al. 2001
- Pasilla RNA-seq: Brooks et al. 2011
- Golden Spike: Choe et al. 2005, Genome Biology 6:R16
- Sea surface temperature trends: computed from the temperatures in ajdawson/eofs
- Yeast RNA-seq: Gierliński et al. 2015, Bioinformatics 31(22)
- Estrogen response: GEO GDS2324, as prepared by Lei and Fithian
- Mouse RNA-seq: Bottomly et al. 2011, as prepared by Zhang, Xia and Zou
- Headline experiments: the Upworthy Research Archive, Matias et al. 2021
- Four replication projects, as compiled by Pawel and Held 2020
- Methylation counts: Lister et al. 2008
"""

import doctest
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pdlfdr
from tests.test_docs import PAGES


@pytest.fixture
def read(real_data):
    return lambda name: pd.read_csv(real_data / f"{name}.csv")


@pytest.fixture
def szucs(read):
    return read("szucs_ioannidis_2017").lfdr.add_p_value(t="t", df="df")


@pytest.mark.odd_data
def test_the_main_chain(szucs):
    result = szucs.lfdr.calibrate(by="journal", alpha=0.2)
    assert_allclose(result["p_value"], result["p"], rtol=1e-9)
    assert result["journal"].nunique() == 18
    for _, rows in result.groupby("journal"):
        assert_allclose(rows["local_fdr"], pdlfdr.local_fdr(rows["p_value"].to_numpy()))


@pytest.mark.odd_data
def test_the_pooled_figures(szucs):
    with pytest.warns(pdlfdr.StepWarning):
        calibrator = szucs.lfdr.fit()
    summary = calibrator.summary().iloc[0]
    assert round(summary["pi0"], 3) == 0.269
    assert summary["n_significant"] == 17_207
    assert (round(calibrator(0.001), 4), round(calibrator(0.05), 3)) == (0.0053, 0.086)
    assert round(szucs.lfdr.q_value()[szucs["p_value"] <= 0.05].max(), 3) == 0.021
    assert "step in density" in summary["notes"]


@pytest.mark.odd_data
def test_only_the_local_fdr_is_calibrated(szucs):
    ece = szucs.lfdr.evaluate().set_index("score")["ece"]
    assert_allclose(ece[["p_value", "q_value"]], [0.115, 0.221], atol=0.005)
    assert ece["local_fdr"] < 0.02


def test_pseudo_labels_cannot_see_nulls_that_are_not_uniform(read):
    spike = read("golden_spike").eval("is_null = 1 - non_null")
    free, known = (
        spike.lfdr.evaluate(score="local_fdr", labels=labels)["ece"].item()
        for labels in (None, "is_null")
    )
    assert (round(free, 2), round(known, 2)) == (0.01, 0.38)
    assert spike.lfdr.null_proportion() == pytest.approx(0.5, abs=0.01)
    assert spike["is_null"].mean() == pytest.approx(0.88, abs=0.01)


@pytest.mark.parametrize(
    ("estimator", "pi0", "found"), [("smoother", 0.66992603, 319), ("bootstrap", 0.67634069, 314)]
)
def test_hedenfalk_matches_r(read, estimator, pi0, found):
    """From qvalue 2.30: q <- qvalue(p, pi0.method = estimator); q$pi0; sum(q$qvalues <= 0.1)."""
    table = read("hedenfalk")
    assert table.lfdr.null_proportion(pi0=estimator) == pytest.approx(pi0, rel=0.002)
    assert (table.lfdr.q_value(pi0=estimator) <= 0.1).sum() == found


@pytest.mark.odd_data
def test_printed_p_values_give_nearly_what_recomputed_ones_give(read):
    table = read("statcheck_linguistics")
    printed, exact = (
        table.lfdr.local_fdr("reported", errors="coerce"),
        table.lfdr.local_fdr("recomputed_p"),
    )
    assert printed.isna().sum() == 1
    assert ((printed - exact) ** 2).mean() <= 0.012


@pytest.mark.parametrize(
    ("test", "arguments"),
    [
        ("t", {"t": "statistic", "df": "df2"}),
        ("F", {"f": "statistic", "df": "df1", "df2": "df2"}),
        ("Z", {"z": "statistic"}),
        ("Chi2", {"chi2": "statistic", "df": "df1"}),
        ("r", {"r": "statistic", "n": "n"}),
    ],
)
@pytest.mark.odd_data
def test_add_p_value_reproduces_statcheck(read, test, arguments):
    rows = read("statcheck_linguistics").query("test == @test").eval("n = df2 + 2")
    result = rows.lfdr.add_p_value(**arguments, errors="coerce").dropna(subset="p_value")
    assert len(result) > 0.99 * len(rows) > 100
    two_sided, one_sided = (
        np.isclose(result["p_value"] / sides, result["recomputed_p"], rtol=1e-6, atol=1e-300)
        for sides in (1, 2)
    )
    assert (two_sided | one_sided).all()
    assert two_sided.mean() > 0.95


def test_selected_abstracts_run_per_journal(read):
    table = read("jager_leek_2014")
    with (
        pytest.warns(pdlfdr.HeapWarning),
        pytest.warns(pdlfdr.ZeroWarning),
        pytest.warns(pdlfdr.DiscreteWarning, match="two decimals"),
    ):
        summary = table.lfdr.summary(by="journal", selected_below=0.05)
    assert len(summary) == 5
    assert summary["n_tests"].sum() == (table["pvalue"] <= 0.05).sum()
    assert (summary["p_threshold"] <= 0.05).all()


def test_other_quantities_among_typed_p_values_are_named(read):
    table = read("reproducibility_project")
    with pytest.raises(ValueError, match=r"'prep = \.92' \(row \d+\)"):
        table.lfdr.calibrate("Reported P-value (O)")
    with pytest.warns(pdlfdr.LfdrWarning):
        result = table.lfdr.calibrate("Reported P-value (O)", errors="coerce")
    assert (
        result["local_fdr"][table["Reported P-value (O)"].str.contains("prep", na=False)]
        .isna()
        .all()
    )
    assert result["local_fdr"].notna().sum() > 100


def test_deseq2_runs_as_read(read):
    table = read("deseq2_pasilla")
    assert_allclose(
        table.lfdr.calibrate()["local_fdr"], pdlfdr.local_fdr(table["pvalue"].to_numpy())
    )


@pytest.mark.odd_data
@pytest.mark.parametrize(("dim", "by"), [(None, None), ("longitude", "latitude")])
def test_sea_surface_trends_equal_pandas(real_data, dim, by):
    ds = xr.load_dataset(real_data / "sst_trend_pvalues.nc", engine="scipy")
    result = ds.lfdr.calibrate(dim=dim, alpha=0.2)
    assert result["local_fdr"].isnull().sum() == 90
    pd.testing.assert_frame_equal(
        result.to_dataframe(), ds.to_dataframe().lfdr.calibrate(by=by, alpha=0.2)
    )


def test_gradual_selection_describes_the_papers_data(szucs):
    with pytest.warns(pdlfdr.StepWarning, match='selection_ratio="auto"'):
        szucs.lfdr.summary(by="field")
    table = szucs.lfdr.summary(by="field", selection_ratio="auto")
    assert (table["selection_ratio_lower"] > 1.5).all()
    assert (table["selection_width"] > 0).all()
    assert (table["fdr_significant"] < table["cautious_fdr"]).all()


@pytest.mark.odd_data
def test_economics_is_selected_in_the_order_that_its_authors_found(read):
    tests = read("brodeur_2020").lfdr(z="z", by="method", cluster=["journal", "year", "article"])
    assert "StepWarning" in tests.report().findings["kind"].tolist()
    table = pdlfdr.summary(
        tests.add_p_value(by=None, null="theoretical"), by="method", selection_ratio="auto"
    ).set_index("method")
    ratio = table["selection_ratio"]
    assert ratio[["DID", "IV"]].min() > max(ratio[["RCT", "RDD"]].max(), 2)


def test_a_whole_list_of_genes_is_not_selected(read):
    assert read("hedenfalk").lfdr.summary(selection_ratio="auto")["selection_ratio"].item() < 1.01


def test_an_empirical_null_mends_the_golden_spike(read):
    spike = read("golden_spike").drop(columns="p").eval("is_null = 1 - non_null")
    with pytest.warns(pdlfdr.NullWarning):
        spike.lfdr.add_p_value(t="t", df=4)

    def brier(**how):
        found = spike.lfdr.add_p_value(t="t", df=4, **how).lfdr.local_fdr(
            by="direction", method="smooth"
        )
        return ((found - spike["is_null"]) ** 2).mean()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdlfdr.LfdrWarning)  # the null is skewed as well
        assert brier(null="empirical") <= 0.106
        known = spike.query("is_null == 1").sample(1000, random_state=0).index
        assert brier(controls=spike.index.isin(known)) <= 0.085


def test_published_statistics_get_no_empirical_null(szucs):
    with pytest.raises(ValueError, match="one sign"):
        szucs.lfdr.add_p_value(t="t", df="df", null="empirical", prefix="new_")


@pytest.mark.odd_data
def test_a_covariate_finds_more_genes(read):
    genes = read("deseq2_pasilla").dropna(subset="pvalue")
    by = pd.qcut(genes["baseMean"], 5)
    pooled, split = (
        genes.lfdr.q_value(**how) for how in ({}, {"by": by, "method": "smooth", "shrink": True})
    )
    assert (split <= 0.1).sum() > 1.2 * (pooled <= 0.1).sum()


def test_null_splits_of_one_strain_warn_only_where_it_matters(read):
    splits = read("yeast_null_splits")
    for name in splits:
        if name.startswith("wide"):
            with pytest.warns(pdlfdr.NullWarning, match='null="conservative"'):
                splits.lfdr.add_p_value(t=name, df=8)
        else:
            splits.lfdr.add_p_value(t=name, df=8)
        with warnings.catch_warnings(action="ignore"):
            advised = splits.lfdr.add_p_value(t=name, df=8, null="conservative")
            assert advised.lfdr.summary()["n_discoveries"].item() <= 2


def test_discrete_tests_and_low_counts_are_not_called_filtered(read):
    genes = read("deseq2_pasilla").dropna(subset="pvalue")
    lowest = genes[genes["baseMean"] <= genes["baseMean"].quantile(0.2)]
    for table in (lowest, read("methylation")):
        with pytest.warns(pdlfdr.DiscreteWarning) as caught:
            table.lfdr.calibrate()
        assert len(caught) == 1


def test_fishers_test_equals_r_and_its_ranges_add_discoveries(read):
    table = read("methylation").lfdr.add_p_value(counts=("a", "b", "c", "d"))
    assert_allclose(table["p_value"], table["p"], rtol=1e-9)
    found = [(table.lfdr.q_value(p_lower="p_lower", pi0=pi0) <= 0.05).sum() for pi0 in (1, "auto")]
    assert found == [415, 600]


def test_mixed_precision_needs_no_choice(read):
    table = read("jager_leek_2014")
    typed = np.where(table["pvalueTruncated"] == 1, "<", "") + table["pvalue"].astype(str)
    found = table.lfdr.summary(typed, by="journal", selected_below=0.05, decimals="auto")
    assert found.set_index("journal").loc["JAMA", "fdr_significant"] == pytest.approx(
        0.31, abs=0.01
    )


@pytest.mark.parametrize(
    ("name", "covariate", "least"),
    [
        ("estrogen", "ord_high", 1450),
        ("bottomly", "log_count", 2100),
        ("deseq2_pasilla", "baseMean", 1150),
    ],
)
def test_covariates_add_discoveries(read, name, covariate, least):
    assert (read(name).lfdr.q_value(covariates=covariate, null="theoretical") <= 0.1).sum() >= least


def test_the_size_of_the_effect_is_no_covariate(read):
    with pytest.warns(pdlfdr.CovariateWarning, match="depends on p"):
        read("deseq2_pasilla").lfdr.local_fdr(covariates="log2FoldChange")


def test_a_negative_brier_score_is_explained(read):
    with pytest.warns(pdlfdr.ScoreWarning, match="negative"):
        assert read("deseq2_pasilla").lfdr.compare()["brier"].min() == 0


@pytest.mark.parametrize(
    ("name", "df", "most"), [("upworthy_split", None, 0.46), ("yeast_split", "df", 1.1)]
)
def test_shrunken_estimates_against_the_other_half(read, name, df, most):
    table = read(name).lfdr.add_effects(estimate="estimate", se="se", df=df, null="theoretical")
    shrunk, raw = (
        ((table[column] - table["rep_estimate"]) ** 2 - table["rep_se"] ** 2).mean()
        for column in ("posterior_mean", "estimate")
    )
    assert shrunk / raw <= most


@pytest.fixture
def _elsewhere(tmp_path, monkeypatch):
    """The pages write files."""
    monkeypatch.chdir(tmp_path)


@pytest.mark.odd_data
@pytest.mark.parametrize(
    ("page", "name", "file", "holds"),
    [
        ("genes", "genes", "deseq2_pasilla", "result.query('reject')['pvalue'].max() < 0.05"),
        ("experiments", "trials", "upworthy_split", "result['local_fsr'].min() < 0.01"),
        ("field", "trends", None, "field['local_fdr'].count() == 450"),
    ],
)
@pytest.mark.usefixtures("_elsewhere")
def test_each_walk_through_runs_on_a_real_file(read, real_data, page, name, file, holds):
    """The real table takes the place of the one that the page's first block simulates."""
    (_, first), *rest = PAGES[f"{page}.md"]
    exec(first, names := {})
    names[name] = (
        read(file) if file else xr.load_dataset(real_data / "sst_trend_pvalues.nc", engine="scipy")
    )
    if file is None:
        names[name] = names[name].rename(latitude="lat", longitude="lon")
    for kind, code in rest:
        examples = doctest.DocTestParser().get_examples(code)
        exec(code if kind == "python" else "".join(one.source for one in examples), names)
    assert eval(holds, names)


@pytest.mark.odd_data
@pytest.mark.parametrize("key", ["journal", "year"])
def test_groups_and_covariates_agree_whatever_the_house_style(read, key):
    table = read("jager_leek_2014")
    typed = np.where(table["pvalueTruncated"] == 1, "<", "") + table["pvalue"].astype(str)
    abstracts = table.lfdr(p=typed, decimals="auto", selected_below=0.05)
    by_group = abstracts.null_proportion(by=key, method="smooth")
    as_covariate = abstracts.calibrate(covariates=key).groupby(key)["prior_null"].mean()
    assert (by_group - as_covariate).abs().mean() <= 0.035


def test_real_replications_are_forecast_better_than_by_a_constant(read):
    table = (
        read("replication_projects")
        .lfdr.add_effects(
            estimate="estimate", se="se", replication_se="rep_se", selected_below=0.05, signed=False
        )
        .dropna(subset="local_fsr")
    )
    replicated = table["rep_estimate"] * np.sign(table["estimate"]) > 1.96 * table["rep_se"]
    assert ((table["replication_probability"] - replicated) ** 2).mean() <= 0.24
    covered = table["rep_estimate"].between(table["replication_lower"], table["replication_upper"])
    assert covered.mean() == pytest.approx(0.89, abs=0.02)
