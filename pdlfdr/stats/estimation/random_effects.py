"""How much families differ, beyond their own noise."""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays.segments import Floats


def between_variance(estimate: Floats, precision: Floats, least_excess: float = 0.0) -> float:
    """The variance of the true values, by the method of moments. A precision of 0 is no estimate.

    With w the precision and Q = Σ w (estimate − mean)², it is (Q − (k − 1)) / (Σw − Σw² / Σw) for
    k estimates. The numerator is at least ``least_excess``.

    References
    ----------
    DerSimonian and Laird (1986), Controlled Clinical Trials 7, 177-188.
    """
    total = precision.sum()
    q = precision @ (estimate - precision @ estimate / total) ** 2
    excess = max(q - (np.count_nonzero(precision) - 1), least_excess)
    return float(excess / (total - precision @ precision / total))
