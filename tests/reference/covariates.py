"""Covariates in one family of exact p-values, from the formulas in docs/methods/covariates.md.

It has numbers, categories and pairs, but neither missing values nor random effects.
"""

from itertools import combinations

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp, softmax

from tests.reference import smooth
from tests.reference.intervals import Family

PARTS = np.r_[np.arange(0, 4.1, 0.5), 4.75, 5.5]
SCALES = np.array([1.5, 0.6, 0.2])


def slopes(function, at):
    """The derivatives by a, b and c, which are the columns of ``at``."""
    return np.array([(function(at + h) - function(at - h)) / 2e-5 for h in 1e-5 * np.eye(3)])


class Mixture:
    """The smooth fit, split into the null and the parts."""

    def __init__(self, p, ratio):
        counts = np.histogram(p, smooth.EDGES, weights=np.where(p > 0.05, ratio, 1.0))[0]
        t = np.union1d(np.geomspace(1e-30, 1, 1500), smooth.EDGES[1:])
        f = smooth.mixing_weights(counts)[0] @ smooth.density(t)
        z = stats.norm.isf(np.sqrt(t[1:] * t[:-1]) / 2)
        falls = [np.interp(z, PARTS, part) * -np.diff(f) for part in np.eye(len(PARTS))]
        f = np.array([f[-1] + 0 * t, *(np.r_[fall[::-1].cumsum()[::-1], 0] for fall in falls)])
        mass = (f[:, 1:] + f[:, :-1]) / 2 * np.diff(t)
        reported = mass * np.where(t[1:] > 0.05, 1 / ratio, 1)
        by_bin = np.array([np.bincount(smooth.EDGES.searchsorted(t[1:]) - 1, k) for k in reported])
        self.v = by_bin.sum(axis=1)
        self.by_bin, self.total = by_bin / self.v[:, None], mass.sum(axis=1)
        self.at_p = np.array([np.interp(np.log(p), np.log(t), part) for part in f]).T
        self.bin = smooth.EDGES.searchsorted(p) - 1
        s = PARTS - np.average(PARTS, weights=self.v[1:])
        self.s = (s / max(np.sqrt(np.average(s**2, weights=self.v[1:])), 0.5)).clip(-2)

    def weights(self, functions):
        a, b, c = functions.T[..., None]
        real = expit(a + np.log(self.v[1:].sum() / self.v[0]))
        return np.c_[1 - real, real * softmax(np.log(self.v[1:]) + b * self.s + c * self.s**2, 1)]

    def derivatives(self, functions):
        """Each test's score (3, m) and expected information (3, 3, m)."""
        q = self.weights(functions) @ self.by_bin
        dq = slopes(self.weights, functions) @ self.by_bin
        score = (dq / q)[:, np.arange(len(q)), self.bin]
        return score, np.einsum("imb,jmb->ijm", dq, dq / q)

    def log_odds(self, functions, name, variance):
        """Of the local FDR or the share of nulls, averaged over a."""
        joint = self.weights(functions) / self.v
        joint *= self.at_p if name == "local_fdr" else self.total
        odds = np.log(joint[:, 0] / joint[:, 1:].sum(axis=1))
        shift = abs(odds) * (1 - (1 + np.pi * variance / 8) ** -0.5)
        return odds - np.sign(odds) * np.minimum(shift, variance / 2)


def middle_ranks(x, n_bins):
    """The middle rank of each test's bin."""
    ends = np.unique(x)
    if len(ends) > 32:
        shares = np.sin(np.arange(1, n_bins + 1) * np.pi / 2 / n_bins) ** 2
        ends = np.sort(x)[np.ceil(shares * len(x) - 1e-6).astype(int) - 1]
    return (stats.rankdata(ends.searchsorted(x)) - 0.5) / len(x)


def covariate(x):
    """A term has a row for each test: in ``basis`` for the fit, and in ``fine`` for predictions."""
    if x.dtype.kind in "OU":
        values, counts = np.unique(x, return_counts=True)
        basis = fine = (x[:, None] == values[np.argsort(-counts)]) * 1.0
        shapes, broad, patterns = np.ones((1, len(values))), basis[:, :12], basis
    else:
        r, k = middle_ranks(x, 32), np.arange(1.0, 17)
        waves = np.cos(np.pi * np.outer(r, k))
        basis = np.c_[stats.norm.ppf(r), 12**0.5 * (r - 0.5), 2**0.5 * waves[:, 1:]]
        knots, first = np.unique(r, return_index=True)
        fine = np.array([np.interp(middle_ranks(x, 160), knots, b) for b in basis[first].T]).T
        shapes = np.array([np.r_[1, k] ** -power for power in (2, 4, 8)])
        shapes /= shapes.sum(axis=1, keepdims=True)
        broad = (waves / np.sqrt(k))[:, :12]
        patterns = broad - broad.mean(axis=0)
    broad = (broad - broad.mean(axis=0)) / np.sqrt(broad.var(axis=0).sum())
    return Term(basis - basis.mean(axis=0), fine - basis.mean(axis=0), shapes, patterns, broad)


class Term:
    def __init__(self, basis, fine, shapes, patterns, broad=None):
        self.basis, self.fine, self.shapes = basis, fine, shapes
        self.patterns, self.broad = patterns, broad  # for its design effect, and for pairs

    def times(self, other):
        basis = np.einsum("mi,mj->mij", self.broad, other.broad).reshape(len(self.broad), -1)
        v = np.kron(self.broad.var(axis=0), other.broad.var(axis=0))
        return Term(basis, basis, np.array([np.ones(len(v)), v**2 / sum(v**3)]), basis)

    def candidates(self, f):
        return np.vstack([(SCALES[f] * size) ** 2 * self.shapes for size in (0.4, 1.2, 3.6)])

    def log_odds(self, f, u, h):
        """Of each candidate against no effect."""
        log_factors = [
            u @ covariance(h, v) @ u - np.linalg.slogdet(np.eye(len(u)) + v[:, None] * h)[1]
            for v in self.candidates(f)
        ]
        return np.array(log_factors) / 2 - np.log(len(log_factors) * self.odds_against)

    def trial(self, f, score, information, cluster):
        """Its log odds, its design effect, and the mean squared error of leaving it out."""
        e = (score - score.mean())[:, None] * self.patterns
        robust = sum((np.bincount(cluster, column) ** 2).sum() for column in e.T)
        design = max(robust / (e**2).sum() * len(set(cluster)) / max(len(set(cluster)) - 3, 1), 1)
        u, h = score @ self.basis / design, self.basis.T * information @ self.basis / design
        log_odds = logsumexp(self.log_odds(f, u, h))
        sigma = covariance(h, self.candidates(f).max(axis=0))
        square = (self.fine @ sigma @ u) ** 2 + quadratic(self.fine, sigma)
        return log_odds, design, expit(log_odds) * square


def covariance(h, v):
    return np.linalg.solve(np.eye(len(v)) + v[:, None] * h, np.diag(v))


def quadratic(rows, matrix):
    return (rows @ matrix * rows).sum(axis=1)


def fit(p, columns, ratio=1.0, cluster=None, level=0.95):
    """``local_fdr`` and ``prior_null``, each with its lower and upper bounds."""
    m, mixture = len(p), Mixture(p, ratio)
    singles = [covariate(x) for x in columns]
    pairs = [first.times(second) for first, second in combinations(singles, 2)]
    for term in singles + pairs:
        term.odds_against = 10 * len(singles) if term in singles else 20 * len(pairs)
    numbers = [t for t, x in zip(singles, columns, strict=True) if x.dtype.kind not in "OU"]
    groups = np.arange(m) if cluster is None else cluster
    model, blocks, dispersion, wide = [], [], 1, {}
    x = fine = np.ones((m, 3))  # a column for each coefficient
    function, beta, v = np.arange(3), np.zeros(3), SCALES**2

    def derivatives():
        score, information = mixture.derivatives(x * beta @ np.eye(3)[function])
        rows = [x.T * information[function, f] @ x * (function == f) for f in range(3)]
        return score, information, sum(rows) / dispersion

    while True:
        score, information, h = derivatives()
        absent = [(t, f) for t in singles + pairs for f in (0, 1) if (t, f) not in model]
        trials = {(t, f): t.trial(f, score[f], information[f, f], groups) for t, f in absent}
        odds = {key: trial[0] for key, trial in trials.items()}
        new = [(t, f) for t, f in absent if odds[t, f] > max(odds.get((t, 1 - f), 0), 0)]
        if not new:
            break
        dispersion = max(dispersion, *(trials[key][1] for key in new))
        for term, f in new + [(term, 2) for term, f in new if f == 1]:
            zeros = np.zeros(term.basis.shape[1], int)
            model, blocks = [*model, (term, f)], [*blocks, slice(len(v), len(v) + len(zeros))]
            x, fine = np.c_[x, term.basis], np.c_[fine, term.fine]
            function, beta, v = np.r_[function, zeros + f], np.r_[beta, zeros], np.r_[v, zeros]
        for _ in range(20):  # Damped steps reach the same point as halved ones.
            score, _, h = derivatives()
            u = (x.T * score[function]).sum(axis=1) / dispersion + h @ beta
            for (term, f), b in zip(model, blocks, strict=True):
                v[b] = 0
                others = h[b] @ covariance(h, v)
                log_odds = term.log_odds(f, u[b] - others @ u, h[b, b] - others @ h[:, b])
                v[b] = softmax(np.r_[log_odds, 0])[:-1] @ term.candidates(f)
                wide[term, f] = expit(logsumexp(log_odds)) * term.candidates(f).max(axis=0)
            beta = beta + 0.5 * (covariance(h, v) @ u - beta)

    in_a = [b for (t, f), b in zip(model, blocks, strict=True) if f == 0 and t in numbers]
    spread = sum(quadratic(fine[:, b], covariance(h, v)[b, b]) for b in in_a)
    sigma = covariance(h, np.r_[SCALES**2, *wide.values()])
    functions = fine * beta @ np.eye(3)[function]
    steps, (pi0, pooled) = Family(p, ratio, cluster, level), smooth.fit(p, ratio)
    steps.levels, steps.pi0 = steps.levels * pi0 / steps.pi0, pi0
    sides = np.array([[-1], [1]])
    results = {}
    for name in ("local_fdr", "prior_null"):
        log_odds = mixture.log_odds(functions, name, spread)
        g = slopes(lambda at, name=name: mixture.log_odds(at, name, spread), functions)
        variance = quadratic(g[function].T * fine, sigma)
        variance += sum(g[f] ** 2 * trial[2] for (_, f), trial in trials.items())
        value = expit(log_odds)
        margins = np.log(expit(log_odds + sides * steps.z * np.sqrt(variance)) / value)
        if name == "local_fdr":
            factors = steps.local_fdr_bounds() / pooled
        else:
            factors = 1 + (np.array(steps.pi0_interval())[:, None] - pi0) / value
        of_pooled = (sides * np.log(factors.clip(1e-300))).clip(0)
        bounds = value * np.exp(sides * np.hypot(margins, of_pooled))
        results[name] = np.vstack([value, bounds.clip(max=1)])
    return results
