"""The simulated models on which accuracy is measured."""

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
