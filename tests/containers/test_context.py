"""What the names and the other columns of a table say, on faults and on their look-alikes."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pdlfdr
from pdlfdr.inputs import names
from pdlfdr.stats.checks.estimates import cut_by_size
from tests.benchmarks.advice import mixture
from tests.benchmarks.maps import heard

TESTS = mixture(np.random.default_rng(0))[["z", "p"]]


def said(table, **options):
    return " ".join(heard(table.lfdr.summary, **options)[1].values())


@pytest.mark.parametrize(
    "name",
    [
        "FDR q-val",
        "FWER p-val",
        "Adj. Sig.",
        "Adj. Sig.a",
        "SIDAK_SS",
        "FDR_BY",
        "Benjamini",
        "FDR B&H",
    ],
)
def test_names_of_adjusted_p_values(name):
    assert names.is_adjusted(name)


@pytest.mark.parametrize(
    "name", ["corr", "by", "adj", "adjusted_r2", "NOM p-val", "UNADJ", "Sig.", "adj_or"]
)
def test_names_that_only_look_so(name):
    assert not names.is_adjusted(name)


def test_a_propensity_score_is_not_gemmas_score_test():
    assert pd.DataFrame({"p_score": TESTS["p"], "beta": 1}).lfdr.local_fdr().count() == len(TESTS)
    for columns in ({"_pscore": 0.5}, {"pscore": 0.5}, {"p_score": 0.5, "treated": 1}):
        with pytest.raises(KeyError, match="p="):
            pd.DataFrame([columns]).lfdr.local_fdr()


def test_g_profilers_p_value_is_adjusted_until_it_is_computed_anew():
    sizes = {"term_size": 50, "query_size": 200, "intersection_size": 5}
    table = pd.DataFrame({"p_value": TESTS["p"], **sizes})
    assert "g:Profiler" in said(table)
    assert not said(table.assign(p_lower=0.0))


def test_the_error_lists_what_could_be_p_values():
    table = pd.DataFrame(
        {"share": 0.4, "pobs": TESTS["p"], "fdr": TESTS["p"], "z": TESTS["z"], "flag": 1.0}
    )
    with pytest.raises(KeyError, match=r"p-values: 'pobs', 'share'\. .* as in p='pobs'") as error:
        table.lfdr.summary()
    assert "melt" not in str(error.value)
    with pytest.raises(KeyError, match="melt"):
        pd.DataFrame(TESTS["p"].to_numpy().reshape(-1, 6)).lfdr.summary()


@pytest.mark.parametrize("options", [{}, {"p": "p"}, {"z": "z"}], ids=str)
@pytest.mark.parametrize("mark", [";", "\t"])
def test_a_wrong_separator_is_named_on_every_route(mark, options):
    table = pd.read_csv(io.StringIO(TESTS[:50].to_csv(sep=mark, index=False)))
    with pytest.raises(KeyError, match="has not been split"):
        table.lfdr.report(**options)


def test_a_repeated_header_is_named_unless_one_is_picked():
    table = TESTS.assign(**{"p.1": TESTS["p"]})
    assert "not 'p.1'" in said(table)
    assert not said(table, p="p")


@pytest.mark.parametrize(
    ("column", "terms"), [("term", ["(Intercept)", "dose"]), ("TEST", ["AGE", "ADD"])]
)
def test_rows_of_other_terms(column, terms):
    table = TESTS.assign(**{column: terms * 3000})
    for data in (table, table.set_index(column), table.sort_values(column)):
        assert "several terms" in said(data)
    assert not said(table, by=column)
    assert not said(table[table[column] == terms[1]])
    assert not said(table.assign(p=table["p"].where(table[column] == terms[1])))
    assert not said(TESTS.assign(test=["t", "F"] * 3000, diagnosis=["ADD", "none"] * 3000))


@pytest.mark.parametrize("seed", range(10))
def test_a_list_cut_by_fold_change_is_told_from_one_cut_by_p(seed):
    rng = np.random.default_rng(seed)
    table = mixture(rng, m=20_000).assign(logFC=lambda t: t["z"] * rng.lognormal(-2.5, 0.2, len(t)))
    by_p = table.query("p < 0.01")
    by_size = by_p[by_p["logFC"].abs() > 0.25]
    assert "fold change" not in said(by_p, selected_below=0.01)
    assert "stop at 0.25" in said(by_size, selected_below=0.01)
    assert not said(by_size, n_tests=20_000).count("fold change")


def test_one_sided_p_values_are_not_split_by_direction():
    table = TESTS[["z"]].assign(known=TESTS.index % 2 == 0)
    for alternative, is_wrong in (("greater", True), ("two-sided", False)):
        ranked = table.lfdr.add_p_value(z="z", controls="known", alternative=alternative)
        assert ("so they are one-sided" in said(ranked, by="direction")) == is_wrong


@pytest.mark.parametrize("cut", [5e-8, 4e-8, 0.025, 0.05, 0.0137, 0.3])
def test_the_suggested_cut_off_is_the_lists_own(cut):
    report = pdlfdr.report(cut * np.random.default_rng(0).random(3000) ** 2)
    (options,) = report.findings["options"].item()
    assert options["selected_below"] == pytest.approx(cut, rel=0.001)
    assert "nothing is wrong" not in report.findings["message"].item()


def test_a_list_that_fades_out_may_be_whole():
    p = 2 * stats.norm.sf(np.random.default_rng(0).normal(6, 1.5, 68))
    assert "effects are real, nothing is wrong" in said(pd.Series(p))


def test_a_ceiling_is_one_finding_and_its_remedy_ends_it():
    p = TESTS["p"].clip(upper=0.25)
    assert '"> 0.25"' in pdlfdr.report(p).findings["message"].item()
    assert not said(p.astype(str).mask(p == 0.25, "> 0.25"))


def test_a_hump_in_a_small_family():
    counts = [5, 8, 4, 13, 53, 86, 19, 7, 5, 0]
    p = np.concatenate([(i + (np.arange(n) + 0.5) / n) / 10 for i, n in enumerate(counts)])
    assert "hump" in said(pd.Series(p))


def test_hits_that_tie_between_two_decoys_are_no_placeholders():
    rng = np.random.default_rng(0)
    scores = np.r_[rng.normal(5, 1.5, 2000), rng.gumbel(0, 0.7, 7999), 7.0]
    table = pd.DataFrame({"score": scores, "decoy": np.arange(10_000) >= 5000})
    ranked = table.lfdr.add_p_value(z="score", controls="decoy", alternative="greater")
    assert ranked["p_value"].value_counts().iloc[0] > 400
    assert "placeholders" not in said(ranked)


@pytest.mark.parametrize("cut", [0.07, 0.1, 0.15, 0.25])
def test_the_end_of_a_list_is_no_step_at_the_usual_threshold(cut):
    listed = mixture(np.random.default_rng(0), m=30_000).query("p <= @cut")[["p"]]
    assert listed.lfdr.report().findings["options"].tolist() == [[{"selected_below": cut}]]


def test_p_values_that_are_a_copy_of_an_adjusted_column():
    adjusted = stats.false_discovery_control(TESTS["p"])
    assert "equal the column 'qvalue'" in said(pd.DataFrame({"p": adjusted, "qvalue": adjusted}))
    assert not said(TESTS.assign(qvalue=adjusted))


@pytest.mark.parametrize("pi0", [1, 0.8])
@pytest.mark.parametrize("cut", [0.001, 0.05, 0.5])
def test_a_given_pi0_does_not_hide_a_cut(cut, pi0):
    noise = pd.Series(cut * np.random.default_rng(0).random(500))
    assert f"selected_below={cut}" in said(noise, pi0=pi0)
    assert not said(noise, pi0=pi0, selected_below=cut)
    assert not said(TESTS, pi0=pi0)


@pytest.mark.parametrize("name", ["logFC", "lfc"])
@pytest.mark.parametrize("n_added", [1, 3])
def test_a_few_added_rows_do_not_hide_a_cut_by_fold_change(name, n_added):
    table = mixture(np.random.default_rng(0), m=20_000)
    table[name] = table["z"] / 2
    is_kept = (table[name].abs() > 1) | (np.arange(len(table)) < n_added)
    table.loc[table.index[:n_added], name] = 0.01
    assert "stop at 1" in said(table[is_kept])
    assert "fold change" not in said(table)


@pytest.mark.parametrize(
    ("cut", "suggested"), [(0.3, "selected_below=0.3"), (0.8, "(the cut-off)")]
)
def test_only_a_plausible_cut_off_is_suggested(cut, suggested):
    table = mixture(np.random.default_rng(0), m=20_000)
    assert suggested in said(table[table["p"] <= cut])


@pytest.mark.parametrize("cut", [0.35, 0.59, 0.6, 0.8, np.log2(1.3), np.log2(3)])
def test_a_cut_by_fold_change_is_seen_at_any_round_threshold(cut):
    table = mixture(np.random.default_rng(0), m=20_000).eval("logFC = z / 2")
    assert f"stop at {round(cut, 3):g}," in said(table[table["logFC"].abs() > cut])


@pytest.mark.parametrize("name", ["GeneRatio", "Overlap", "intersection_size"])
def test_an_enrichment_table_of_the_terms_that_were_hit(name):
    rng = np.random.default_rng(0)
    size = rng.lognormal(3.7, 1, 1500).clip(10, 500).astype(int)
    hits = rng.hypergeometric(size, 18_000 - size, 250)
    column = hits if name == "intersection_size" else [f"{n}/250" for n in hits]
    table = pd.DataFrame({name: column, "p": stats.binom.sf(hits - 1, 250, size / 18_000)})
    assert "terms with fewer" in said(table[hits > 0])
    assert "stop at 1" in said(table[(hits > 0) | (np.arange(1500) == hits.argmin())])
    large_terms = table[size == 500]  # This table is complete, though every term has a hit.
    assert hits[size == 500].min() > 0
    assert "terms with fewer" not in said(large_terms)
    assert "terms with fewer" not in said(table.assign(**{name: b"\xff"}))
    assert "stop at 3" in said(table[hits > 2])
    assert "stop at 3" in said(table[(hits > 2) | (np.arange(1500) == (hits == 1).argmax())])
    assert "terms with fewer" not in said(table)
    assert "terms with fewer" not in said(table[hits > 0], n_tests=1500)
    assert heard(table[hits > 0].lfdr.summary, n_tests=1500)[0]["n_discoveries"].item() == 0


@pytest.mark.parametrize("m", [2000, 6000])
def test_lists_cut_by_p_alone_seldom_pass_for_lists_cut_by_size(m):
    rng = np.random.default_rng(0)
    n_alarms = 0
    for _ in range(200):
        z = np.abs(rng.normal(0, np.where(rng.random(m) < 0.2, 3, 1)))
        size = z * rng.lognormal(rng.uniform(-2.5, -0.5), 0.3, m)
        n_alarms += cut_by_size(size[z > 1.96]) is not None
    assert n_alarms <= 6


def test_a_second_column_of_fold_changes_does_not_hide_the_cut():
    table = mixture(np.random.default_rng(0), m=20_000).eval("logFC = z / 2")
    table["log2FoldChange"] = table["logFC"] * np.random.default_rng(1).random(len(table))
    assert "'logFC' stop at 1" in said(table[table["logFC"].abs() > 1])


@pytest.mark.parametrize(
    ("name", "beside", "is_known"),
    [
        ("Count", "Pop Hits", True),
        ("Count", "Fold.Enrichment", True),
        ("DE", "P.DE", True),
        ("Significant", "Annotated", True),
        ("numDEInCat", "numInCat", True),
        ("#Entities found", "#Entities total", True),
        ("Count", "length", False),
        ("Significant", "length", False),
    ],
)
def test_an_everyday_name_counts_hits_only_in_an_enrichment_table(name, beside, is_known):
    rng = np.random.default_rng(0)
    size = rng.lognormal(3.7, 1, 1500).clip(10, 500).astype(int)
    hits = rng.hypergeometric(size, 18_000 - size, 250)
    p = stats.binom.sf(hits - 1, 250, size / 18_000)
    table = pd.DataFrame({name: hits, beside: size, "p": p})
    assert ("stop at 2" in said(table[hits > 1])) == is_known
    assert "terms with fewer" not in said(table)


def test_a_column_of_fractions_counts_no_hits():
    rng = np.random.default_rng(0)
    assert not said(mixture(rng, m=2000).assign(overlap=rng.choice([0.25, 0.5, 1], 2000)))
