"""The simulated models on which accuracy is measured."""

import numpy as np
from scipy import stats

from pdlfdr.simulate import TwoGroups

Z = stats.norm()


def _both(null):
    return {"null": null, "two_sided": True}


# The smooth method's prior and constants were chosen with these in view, along with the paper's
# models and about a hundred Beta, normal and t alternatives with random parameters.
_TUNED_ON = {
    **{f"z, shift {s}": (stats.norm(s), {"null": Z}) for s in (1, 2, 3)},
    **{f"|z|, shift {s}": (stats.norm(s), _both(Z)) for s in (2, 2.5, 3.5)},
    "|z|, spread 3": (stats.norm(0, 3), _both(Z)),
    "|t(8)|, shift 3": (stats.nct(8, 3), _both(stats.t(8))),
    "t(15), shift 2": (stats.nct(15, 2), {"null": stats.t(15)}),
    **{f"Beta{shape}": (shape, {}) for shape in ((0.2, 4), (1, 15), (0.3, 1))},
}
# These played no part in that choice, and none is in its dictionary. Do not tune on them.
HELD_OUT = {
    "z, exponential effects": (stats.exponnorm(2), {"null": Z}),
    "|z|, exponential effects": (stats.exponnorm(3), _both(Z)),
    "|z|, half-normal effects": (stats.skewnorm(4, scale=17**0.5), _both(Z)),
    "|t(5)|, shift 3.7": (stats.nct(5, 3.7), _both(stats.t(5))),
    "t(30), shift 2.7": (stats.nct(30, 2.7), {"null": stats.t(30)}),
    "chi-square(3)": (stats.ncx2(3, 10), {"null": stats.chi2(3)}),
    "F(4, 20)": (stats.ncf(4, 20, 14), {"null": stats.f(4, 20)}),
    "logistic, shift 3": (stats.logistic(3), {"null": stats.logistic()}),
    "|Laplace|, shift 3": (stats.laplace(3), _both(stats.laplace())),
    "Uniform(0, 0.3)": (stats.uniform(0, 0.3), {}),
    **{f"Beta{shape}": (shape, {}) for shape in ((0.62, 5.5), (0.14, 1.25))},
}


def _cross(alternatives):
    return {
        (name, pi0): TwoGroups(pi0, alternative, **options)
        for name, (alternative, options) in alternatives.items()
        for pi0 in (0.4, 0.8, 0.97)
    }


SETS = {
    "paper": {
        (f"Beta({a}, 2.3)", pi0): TwoGroups(pi0, (a, 2.3))
        for a in (0.5, 0.95, 1.5)
        for pi0 in (0.5, 0.75, 0.9)
    },
    "tuned on": _cross(_TUNED_ON) | {("global null", 1): TwoGroups(1)},
    "held out": _cross(HELD_OUT),
}


def _steps(edges, heights):
    return stats.rv_histogram((heights, edges), density=True).freeze()


def _selected(shift, at, ratio):
    """The p-values of real effects, in a literature that favours those up to ``at``."""
    edges = np.union1d(np.r_[0, np.geomspace(1e-7, 1, 400)], [at])
    z = stats.norm.isf(edges / 2)
    mass = np.diff(stats.norm.sf(z - shift) + stats.norm.sf(z + shift))
    height = mass / np.diff(edges) + 1  # favoured nulls pass for effects
    return _steps(edges, height * np.where(edges[1:] <= at, ratio, 1) - height.min())


# For families of 50,000 tests and more: shapes with steps or a hump, and some of those above.
LARGE_TUNED_ON = {
    "Beta(1.2, 5)": TwoGroups(0.55, (1.2, 5)),
    "a step at .05": TwoGroups(0.4, _selected(2.5, 0.05, 3)),
    "two plateaus": TwoGroups(0.7, _steps([0, 0.02, 0.17, 1], [8, 1, 0])),
    **{
        name: SETS["tuned on"][name, 0.8]
        for name in ("z, shift 2", "|z|, spread 3", "Beta(0.2, 4)")
    },
}
LARGE_HELD_OUT = {
    "Beta(1.5, 8)": TwoGroups(0.8, (1.5, 8)),
    "a step at .01": TwoGroups(0.6, _selected(3, 0.01, 5)),
    "a small step at .1": TwoGroups(0.5, _selected(2, 0.1, 1.5)),
    **{name: SETS["held out"][name, 0.8] for name in HELD_OUT},
}
