"""reliability, evaluate and assess, against hidden labels and direct sums."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.integrate import trapezoid
from scipy.optimize import isotonic_regression

import pdlfdr
from pdlfdr.engine.assessment import forecasts as judged
from tests import reference

P, NULL = reference.draw(3000, 0.6)
LABEL = reference.pseudo_labels(P, reference.storey(P))


@pytest.fixture
def folds_used(monkeypatch):
    """The p-values and folds of each split that is made."""
    splits, split = [], judged._split

    def spy(intake, plan):
        fold = split(intake, plan)
        splits.append(pd.Series(fold, intake.tests.x))
        return fold

    monkeypatch.setattr(judged, "_split", spy)
    return splits


def test_label_free_results_agree_with_the_hidden_labels():
    p, null = reference.draw(300_000, 0.6)
    free, known = (pdlfdr.reliability(p, pi0=0.6, labels=y).query("n > 5000") for y in (None, null))
    assert len(free) > 20
    assert_allclose(free["null_rate"], known["null_rate"], atol=0.03)
    free, known = (pdlfdr.evaluate(p, pi0=0.6, labels=y).set_index("score") for y in (None, null))
    assert_allclose(free, known, atol=0.005)
    assert known.loc["p_value", "brier"] == pytest.approx(np.mean((p - null) ** 2))
    risk = np.mean(0.2 * ((p > 0.2) & ~null) + 0.8 * ((p <= 0.2) & null))
    assert known.loc["p_value", "risk"] == pytest.approx(risk)
    model = pdlfdr.simulate.TwoGroups(0.6)
    assert free.loc["p_value", "regret"] == pytest.approx(model.regret(lambda t: t), abs=0.002)


@pytest.mark.parametrize("labels", [None, NULL])
def test_a_given_score_follows_the_definitions(labels):
    y, g = LABEL if labels is None else NULL, np.sqrt(P)
    which = np.ceil(g * 10).astype(int) - 1
    n, mean, rate = (np.bincount(which, weights) for weights in (None, g, y))
    mean, rate = mean / n, rate / n
    table = pdlfdr.reliability(P, score=np.sqrt, labels=labels)
    assert_allclose(table[["n", "mean_score", "null_rate"]], np.column_stack([n, mean, rate]))
    assert_allclose(pdlfdr.assess(P, score=np.sqrt, labels=labels)["sqrt_reliability"], rate[which])

    ordered = y[np.argsort(P)].astype(float)
    best = np.minimum(isotonic_regression(ordered).x, 1)
    brier = np.mean(g**2 - 2 * g * y + y)
    calibration = np.average((rate - mean) ** 2, weights=n)
    expected = {
        "brier": brier,
        "calibration": calibration,
        "refinement": brier - calibration,
        "regret": brier - np.mean(best**2 - 2 * best * ordered + ordered),
        "ece": np.average(abs(rate - mean), weights=n),
    }
    found = pdlfdr.evaluate(P, score=np.sqrt, labels=labels).iloc[0]
    assert found[list(expected)].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("folds", [2, 3])
def test_fitted_scores_come_from_the_other_folds(folds, folds_used):
    found = pdlfdr.evaluate(P, folds=folds).set_index("score")["brier"]
    (fold,) = folds_used
    total = dict.fromkeys(found.index, 0)
    for k in range(folds):
        held, rest = (fold.index[rows].to_numpy() for rows in (fold == k, fold != k))
        y, pi0 = reference.pseudo_labels(held, reference.storey(held)), reference.storey(rest)
        scores = {
            "p_value": held,
            "q_value": reference.step(rest, reference.q_values(rest, pi0), held, pi0),
            "local_fdr": reference.step(rest, reference.local_fdr(rest, pi0), held, 1),
        }
        for name, g in scores.items():
            total[name] += np.sum(g**2 - 2 * g * y + y) / len(P)
    assert found.to_dict() == pytest.approx(total)


def test_clusters_stay_in_one_fold_and_ties_do_not(studies, folds_used):
    studies.lfdr.evaluate(cluster=["journal", "article"])
    fold = folds_used[0][studies["p"]].to_numpy()
    assert studies.assign(fold=fold).groupby(["journal", "article"])["fold"].nunique().max() == 1
    pdlfdr.evaluate(np.ceil(P * 30) / 30)
    assert folds_used[1].groupby(level=0).nunique().min() == 2


def test_a_family_is_judged_alike_in_any_order_and_company(studies):
    together = studies.lfdr.evaluate(by="journal").query("journal == 'B'").drop(columns="journal")
    alone = studies.query("journal == 'B'").iloc[::-1]
    assert_frame_equal(together.reset_index(drop=True), alone.lfdr.evaluate())
    assert not alone.lfdr.evaluate(rng=1).equals(alone.lfdr.evaluate())


def test_brier_score_is_twice_the_integral_of_the_risk():
    alphas = (np.arange(100) + 0.5) / 100
    risks = [pdlfdr.evaluate(P, alpha=alpha, bandwidth=1)["risk"] for alpha in alphas]
    assert_allclose(2 * np.mean(risks, axis=0), pdlfdr.evaluate(P)["brier"], atol=5e-4)


@pytest.mark.parametrize("sigma", [0.002, 0.02, 0.1, 1])
def test_smoother_equals_the_direct_sum(sigma):
    table = pdlfdr.reliability(P, score="p_value", bandwidth=sigma)
    kernel = reference.reflected_kernel(table["mean_score"], P, sigma)
    assert_allclose(table["null_rate"], kernel @ LABEL / kernel.sum(axis=1), atol=0.004)
    kernel = reference.reflected_kernel(P[:200], P, sigma)
    found = pdlfdr.assess(P, score="p_value", bandwidth=sigma)["p_value_reliability"]
    assert_allclose(found[:200], kernel @ LABEL / kernel.sum(axis=1), atol=0.004)


def test_smooth_ece_equals_its_own_bandwidth():
    error = pdlfdr.evaluate(P, score="p_value")["smooth_ece"].item()
    sigma = pdlfdr.reliability(P, score="p_value", bandwidth="auto")["bandwidth"].iloc[0]
    t = np.linspace(0, 1, 401)
    direct = trapezoid(abs(reference.reflected_kernel(t, P, sigma) @ (LABEL - P)), t) / len(P)
    assert_allclose([error, sigma], direct, rtol=0.002)


def test_copies_of_a_test_do_not_narrow_clustered_intervals():
    def width(table):
        return np.median(table["null_rate_upper"] - table["null_rate_lower"])

    for options in ({}, {"bandwidth": 0.1}, {"labels": "null"}):
        once = pd.DataFrame({"p": P, "null": NULL}).reset_index()
        copies, options = pd.concat([once] * 4), {"score": "p_value", "pi0": 0.6, **options}
        expected = width(once.lfdr.reliability(**options))
        assert width(copies.lfdr.reliability(**options)) == pytest.approx(expected / 2, rel=0.1)
        assert width(copies.lfdr.reliability(cluster="index", **options)) == pytest.approx(
            expected, rel=0.1
        )


def test_bins():
    table = pdlfdr.reliability(P, score="p_value", bins=[0, 0.01, 0.05])
    assert table["n"].tolist() == [np.sum(P <= 0.01), np.sum((P > 0.01) & (P <= 0.05))]
    assert table["bin_upper"].tolist() == [0.01, 0.05]
    assert pdlfdr.reliability(P, score="p_value", bins="quantile")["n"].tolist() == [300] * 10
    assert pdlfdr.reliability(P, bins="quantile").groupby("score")["n"].sum().tolist() == [3000] * 3
    assert pdlfdr.reliability(P, score="p_value", pi0=1)["null_rate"].max() > 1


def test_every_way_of_giving_a_score_is_judged_alike(studies):
    calibrator = pdlfdr.fit(P)
    table = studies.assign(mine=calibrator.predict(studies))
    scores = ["mine", table["mine"].rename("series"), calibrator, lambda p: calibrator(p)]
    found = table.lfdr.evaluate(score=scores, by="journal")
    assert found["score"].tolist() == ["mine", "series", "calibrator", "score"] * 3
    assert found.drop(columns="score").drop_duplicates().shape[0] == 3


def test_a_column_named_like_a_built_in_score(studies):
    studies.lfdr.calibrate().lfdr.evaluate(score="local_fdr")
    other = studies.assign(local_fdr=np.sqrt(studies["p"]))
    with pytest.warns(pdlfdr.LfdrWarning, match=r"score=data\['local_fdr'\]"):
        assert_frame_equal(
            other.lfdr.evaluate(score="local_fdr"), studies.lfdr.evaluate(score="local_fdr")
        )
    found = other.lfdr.evaluate(score=other["local_fdr"])["brier"]
    assert_array_equal(found, studies.lfdr.evaluate(score=np.sqrt)["brier"])


@pytest.mark.filterwarnings("ignore:A Brier score is estimated as negative")
def test_a_score_that_is_not_monotone_in_p_warns(studies):
    table = studies.assign(mine=studies.lfdr.local_fdr(by="journal"))
    table.lfdr.evaluate(score="mine", by="journal")
    with pytest.warns(pdlfdr.LfdrWarning, match="Not monotone in p: score 'mine'"):
        table.lfdr.evaluate(score="mine")


def test_a_family_too_small_to_split_gets_missing_results(studies):
    table = pd.concat([studies, pd.DataFrame({"journal": "tiny", "p": [0.1, 0.5, 0.9]})])
    with pytest.warns(pdlfdr.LfdrWarning, match="Too few tests to split in family 'tiny'"):
        result = table.lfdr.assess(by="journal")
    assert_array_equal(result["local_fdr_reliability"].isna(), table["journal"] == "tiny")


@pytest.mark.parametrize(
    "option",
    [
        *({"bins": value} for value in (0, [0.5, 0.1], "equal", [0, 2])),
        *({"bandwidth": value} for value in (0, "silverman")),
        *({"score": value} for value in ("article", [], lambda p: p - 1)),
        {"folds": 1},
        {"rng": "a"},
        {"labels": "article"},
        {"labels": "journal"},
    ],
    ids=lambda option: next(iter(option)),
)
def test_a_bad_option_is_named(studies, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}="):
        studies.lfdr.reliability(**option)


@pytest.mark.parametrize("function", [pdlfdr.evaluate, pdlfdr.reliability])
@pytest.mark.parametrize("options", [{}, {"bins": "quantile"}, {"bandwidth": 0.05}], ids=str)
def test_tallying_in_pieces_changes_nothing(function, options, monkeypatch):
    p = reference.draw(150_000)[0]
    by = np.arange(len(p)) % 3
    in_pieces = function(p, by=by, **options)
    monkeypatch.setattr("pdlfdr.stats.arrays.segments.CHUNK", 10**6)
    pd.testing.assert_frame_equal(in_pieces, function(p, by=by, **options), rtol=1e-9)


def test_grid_points_beyond_a_score_are_marked(studies):
    scores = {"narrow": lambda p: np.where(p < 0.5, 0.205, 0.4)}
    table = studies.lfdr.reliability(by="journal", score=scores, bandwidth=0.3)
    inside = table[table["in_range"]].groupby("journal")["mean_score"].agg(["min", "max", "size"])
    assert inside.to_numpy().tolist() == [[0.2, 0.4, 21]] * 3


@pytest.mark.odd_data
def test_families_of_one_size_are_split_independently(folds_used):
    pdlfdr.evaluate(P, by=np.arange(3000) // 100)
    patterns = folds_used[0].to_numpy().reshape(30, 100)
    assert (patterns.sum(axis=1) == 50).all()
    assert np.abs(np.corrcoef(patterns)[np.triu_indices(30, 1)]).mean() < 0.12


def test_scores_are_compared_on_the_same_rows():
    table = pd.DataFrame(
        {"p": P, "full": np.sqrt(P), "partial": np.where(P < 0.1, np.sqrt(P), np.nan)}
    )
    with pytest.warns(pdlfdr.ScoreWarning, match=f"{np.sum(P >= 0.1):,} of 3,000 are left out"):
        found = table.lfdr.evaluate(score=["full", "partial"])
    assert_array_equal(found["brier"], [table.lfdr.evaluate(score="partial")["brier"].item()] * 2)


@pytest.mark.parametrize("bins", [10, "quantile", "isotonic"])
def test_a_table_without_families_gives_empty_results(bins):
    table = pd.DataFrame({"p": np.zeros(0), "g": np.zeros(0)})
    for operation in (pdlfdr.assess, pdlfdr.reliability, pdlfdr.evaluate):
        assert len(operation(table, by="g", bins=bins)) == 0


@pytest.mark.odd_data
def test_smoothing_many_small_families_equals_smoothing_each():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"p": rng.random(12_000), "g": np.arange(12_000) // 10})
    table["is_null"] = rng.random(len(table)) < table["p"]
    options = {"score": "p_value", "labels": "is_null", "by": "g", "bandwidth": 0.1}
    many = table.lfdr.evaluate(**options)
    few = table[table["g"] < 3].lfdr.evaluate(**options)
    assert_allclose(many["smooth_ece"][:3], few["smooth_ece"])
