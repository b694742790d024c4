"""The intervals of ``replicability`` for one family, as docs/methods/rates.md states them.

Selection is a step or a cut at p = .05. No effect is beyond 10 standard errors.
"""

import numpy as np
from scipy import optimize, stats
from scipy.stats import norm

EFFECTS = np.r_[0, 0.01, np.arange(0.4, 4.1, 0.4), 4.5, 5, 5.75, 6.5, 7.5, 10]
Z = norm.isf(0.025)
EDGES = np.r_[np.arange(0, 1.9, 0.2), Z, np.arange(2.2, 3.9, 0.2), np.arange(4, 8.1, 0.5), np.inf]


def design(df):
    """Under each effect: the chances of the bins, and each rate's numerator and denominator."""
    share = (np.arange(3000) + 0.5) / 3000  # Its cube is a quantile of s / σ.
    ratio = np.sqrt(stats.chi2.ppf(share**3, df) / df)[:, None]
    weight = share**2 / (share**2).sum()

    def tails(z):
        cut = stats.t.isf(norm.sf(z), df) * ratio
        return weight @ norm.sf(cut - EFFECTS), weight @ norm.sf(cut + EFFECTS)

    bins = -np.diff([*(sum(tails(z)) for z in EDGES[:-1]), 0 * EFFECTS], axis=0)
    right, wrong = tails(Z)
    cut = stats.t.isf(0.025, df) * ratio
    size = sum(mu * norm.sf(cut - mu) + norm.pdf(cut - mu) for mu in (EFFECTS, -EFFECTS))
    significant = right + wrong
    return bins.clip(1e-30), [
        (wrong + right * (EFFECTS == 0), significant),
        (weight @ size, EFFECTS * significant),
        (right**2 + wrong**2, significant),
        (significant, np.ones(len(EFFECTS))),
    ]


def extremes(numerator, denominator, count, bins, chance, drop):
    """The least and the largest ratio among the weights that fit nearly as well as the best."""
    reported = np.where(EDGES[:-1] >= Z, 1, chance) @ bins
    # The weights are those among the reported tests. That changes no ratio.
    bins, numerator, denominator = bins / reported, numerator / reported, denominator / reported

    def log_likelihood(w):
        return count @ np.log(bins @ w)

    def best(objective, start, *limits):
        constraints = [{"type": "eq", "fun": lambda w: w.sum() - 1}]
        constraints += [{"type": "ineq", "fun": limit} for limit in limits]
        return optimize.minimize(
            objective,
            start,
            method="SLSQP",
            bounds=[(1e-10, 1)] * len(start),
            constraints=constraints,
            options={"ftol": 1e-11, "maxiter": 500},
        ).x

    def ratio(w):
        return numerator @ w / (denominator @ w)

    fitted = best(lambda w: -log_likelihood(w) / count.sum(), np.full(18, 1 / 18))
    floor = log_likelihood(fitted) - drop

    def slack(w):
        return log_likelihood(w) - floor

    # The arctangent has the ratio's extremes, and stays finite where the denominator vanishes.
    least = best(lambda w: np.arctan(ratio(w)), fitted, slack)
    largest = best(lambda w: -np.arctan(ratio(w)), fitted, slack)
    return ratio(least), ratio(largest)


def intervals(b, s, df=None, chance=1.0, level=0.95, widening=(1, 1, 1, 1), moderated=None):
    """For each of the four rates, its bounds before they are extended to hold the estimate.

    ``widening`` is each rate's factor for clusters. ``moderated`` are the errors after moderation.
    """
    df = df or 1e9
    z = norm.isf(stats.t.sf(abs(b / s), df))
    bins, rates = design(df)
    bounds = []
    for i, (rate, factor) in enumerate(zip(rates, widening, strict=True)):
        weight = np.ones(len(z)) if i != 1 else s if moderated is None else moderated
        count = np.histogram(z, EDGES, weights=weight / weight.mean())[0]
        kish = np.mean(weight[z > Z] ** 2) / np.mean(weight[z > Z]) ** 2
        drop = kish * (factor * norm.isf((1 - level) / 2)) ** 2 / 2
        bounds.append(extremes(*rate, count, bins, chance, drop))
    return np.array(bounds)
