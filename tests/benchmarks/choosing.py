"""compare and the test of calibration, against simulated truth."""

import numpy as np
import pandas as pd
from scipy import stats

import pdlfdr
from pdlfdr.simulate import TwoGroups
from tests.benchmarks import accuracy

ALIKE = [TwoGroups(0.7, (0.3, 4))] * 30, 150
UNLIKE = [*accuracy.DIFFERENT, TwoGroups(0.5, (0.3, 8))], 1500
CANDIDATES = {"pooled": {}, "separate": {"by": "g"}}


def choices(models, m, draws):
    """How often pooling wins, and how often the difference is within 2.5 errors of the true one."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(draws):
        tests = pd.concat([model.sample(m, rng).assign(g=g) for g, model in enumerate(models)])
        found = tests.lfdr.compare(candidates=CANDIDATES)
        # The true Brier scores, of fits to as many tests as a fold leaves.
        training = tests[tests.index < 0.8 * m]
        pooled = training.lfdr.fit()
        gain = np.mean(
            [
                model.brier(_steps(pooled)) - model.brier(_steps(own.lfdr.fit()))
                for model, (_, own) in zip(models, training.groupby("g"), strict=True)
            ]
        )
        best, other = found.iloc[0], found.iloc[1]
        truth = gain if best["candidate"] == "separate" else -gain
        rows.append(
            [
                best["candidate"] == "pooled",
                abs(other["difference"] - truth) <= 2.5 * other["difference_se"],
            ]
        )
    return pd.DataFrame(rows, columns=["picks pooling", "within 2.5 errors"]).mean()


def _steps(calibrator):
    curve = calibrator.to_frame()
    return pdlfdr.simulate.Steps(curve["p_value"], curve["local_fdr"])


def rejections(tests, score, **options):
    """The share of families in which the score is rejected at the 5% level."""
    table = tests.lfdr.evaluate(by="draw", score=score, confidence=0.95, bandwidth=1, **options)
    return (table["calibration_p"] <= 0.05).mean()


def verdicts(draws):
    rows = {}
    for name, model in accuracy.INTERVAL_MODELS.items():
        for m in (300, 1000, 10_000):
            tests = accuracy.families(model, m, draws * 300 // max(m // 3, 300))
            tests["truth"] = model.isotonized(tests["p_value"])
            rows[name, m] = {
                "true, pi0 given": rejections(tests, "truth", pi0=model.pi0),
                "true, estimated": rejections(tests, "truth"),
                "true, labels": rejections(tests, "truth", labels="is_null"),
                "q-value": rejections(tests, "q_value"),
            }
    return pd.DataFrame(rows).T


def clustered_verdicts(draws):
    tests, model = accuracy.clustered_tests(draws)
    return pd.Series(
        {
            f"pi0={pi0}, cluster={cluster}": rejections(
                tests, model.local_fdr, cluster=cluster, pi0=pi0
            )
            for pi0 in (model.pi0, "auto")
            for cluster in (None, "article")
        }
    )


def power(factor, m, draws, **options):
    """How often a score is rejected that is ``factor`` times too low where it is under 0.5."""
    model = TwoGroups(0.9, stats.norm(2.8), null=stats.norm(), two_sided=True)
    tests = accuracy.families(model, m, draws).assign(article=lambda t: t.index // 5)
    truth = model.local_fdr(tests["p_value"].to_numpy())
    tests["claimed"] = np.where(truth < 0.5, truth / factor, truth)
    return rejections(tests, "claimed", **options)


def powers(draws):
    by_size = {m: {k: power(k, m, draws) for k in (1, 1.5, 2, 3)} for m in (500, 2000, 10_000)}
    return pd.DataFrame(by_size)


def posteriors(share, m, draws, sd=3):
    """Two-sided z tests whose real effects are N(0, sd²), with their exact posterior."""
    rng = np.random.default_rng(0)
    z = rng.normal((rng.random(m * draws) < share) * rng.normal(0, sd, m * draws))
    odds = share / (1 - share) * stats.norm.pdf(z, 0, np.hypot(sd, 1)) / stats.norm.pdf(z)
    table = pd.DataFrame({"p": 2 * stats.norm.sf(abs(z)), "posterior": 1 / (1 + odds)})
    return table.assign(draw=np.arange(m * draws) // m)


def right_scores(draws):
    """How often the exact posterior is rejected, and how often it gets a note on its pi0."""
    rows = {}
    for share in (0.1, 0.2, 0.5):
        for m in (1000, 10_000):
            judged = posteriors(share, m, draws).lfdr(by="draw", score="posterior")
            table = judged.evaluate(confidence=0.95, bandwidth=1)
            rows[share, m] = {
                "rejected": (table["calibration_p"] <= 0.05).mean(),
                "overconfident": table["notes"].str.startswith("overconfident").mean(),
                "lower pi0": table["notes"].str.startswith("calibrated only if").mean(),
            }
    return pd.DataFrame(rows).T
