"""The paper's estimator for one family, in plain NumPy. Start here to check the method.

For m p-values, sorted as p(1) ≤ … ≤ p(m), with p(0) = 0:

====================  =================================================================
share of nulls        π0 = min(1, (1 + #{p > λ}) / (m (1 − λ))), with λ = 1 − m^(−1/5)
pseudo-label          Y(r) = m π0 (p(r) − p(r − 1)); tied p-values share their gap
fit                   the nondecreasing θ that minimises Σ (θ(r) − Y(r))²
cap                   local FDR(r) = min(θ(r), 1)
q-value               q(r) = π0 min(1, the least m p(s) / s over s ≥ r)
decision              reject where the local FDR is at most α
====================  =================================================================

The pseudo-labels, the fit and the decision are those of Wadekar and Soloff [1], sections 2.2, 3.1
and 3.6. π0 is the estimator of Storey, Taylor and Siegmund [2]. The paper does not give λ; this
rule reproduces its rates of convergence. The decision is the support line procedure [3].

Of this module, the library runs only ``ALPHA`` and ``storey_lambda``. Each other function names the
code that runs in its place, for many families at once and without a full sort, and says where that
code departs from it. ``tests/stats/test_paper.py`` checks that the two agree on exact p-values.

References
----------
.. [1] Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737.
.. [2] Storey, Taylor and Siegmund (2004), J. R. Stat. Soc. B 66, 187-205.
.. [3] Soloff, Xiang and Fithian (2024), The edge of discovery, Ann. Statist. 52, 580-601.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays.segments import Bools, Floats

# This is the default threshold for a discovery. It suits a false discovery that costs four times as
# much as a missed one.
ALPHA = 0.2


def storey_lambda(m: Floats) -> Floats:
    """Return λ = 1 − m^(−1/5), above which p-values are taken to be null."""
    return 1 - np.maximum(m, 1) ** -0.2


def null_proportion(p: Floats) -> float:
    """Return π0, or 1 if no p-value is above λ. The library runs ``estimation.pi0.storey``.

    That departs from this formula for p-values that are declared rounded or discrete, where
    ``arrays.reporting.count_unrounded`` interpolates #{p > λ} between the printed values. It also
    does so unasked, in a family of 2,000 tests or more that has only a few significant digits.
    Where some tests are absent, m counts them, but λ comes from the number observed.
    """
    cut = storey_lambda(np.array(float(len(p))))
    above = np.sum(p > cut)
    return min(1.0, float((1 + above) / (len(p) * (1 - cut)))) if above else 1.0


def pseudo_labels(p: Floats, pi0: float) -> Floats:
    """Return Y for each p-value. The library runs ``estimation.isotonic.pseudo_labels``.

    It departs in its input: ``arrays.spreading`` first spreads out a test that is known only by a
    range or a bound, and under selection a test counts for several. To judge calibration,
    ``assessment.crossfit.cross_fit`` takes labels and fitted scores from different folds.
    """
    values, which, ties = np.unique(p, return_inverse=True, return_counts=True)
    labels: Floats = len(p) * pi0 * np.diff(values, prepend=0) / ties
    return labels[which]


def local_fdr(p: Floats, pi0: float) -> Floats:
    """Return min(θ, 1). The library finds the blocks of θ with ``estimation.isotonic.knots``.

    θ is then ``estimation.isotonic.pseudo_labels`` of those knots. The smooth method, in
    ``estimation.smooth``, is not the paper's estimator.
    """
    from scipy.optimize import isotonic_regression

    values, first, ties = np.unique(p, return_index=True, return_counts=True)
    fit: Floats = isotonic_regression(pseudo_labels(p, pi0)[first], weights=ties).x
    return np.minimum(fit, 1)[values.searchsorted(p)]


def q_values(p: Floats, pi0: float) -> Floats:
    """Return q for each p-value. The library runs ``estimation.isotonic.q_values``."""
    ordered = np.sort(p)
    adjusted = len(p) * ordered / np.arange(1, len(p) + 1)
    running_minimum: Floats = np.minimum.accumulate(adjusted[::-1])[::-1]
    return pi0 * np.minimum(running_minimum, 1)[ordered.searchsorted(p)]


def reject(p: Floats, pi0: float, alpha: float = ALPHA) -> Bools:
    """Mark the discoveries: the tests whose local FDR is at most ``alpha``.

    The library makes the same comparison, and ``assessment.tally`` gives the risk of this decision.
    """
    return local_fdr(p, pi0) <= alpha
