"""Where p-values lie among the nodes at which a smooth density is stored."""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, Ints


def between_nodes(nodes: Floats, t: Floats) -> tuple[Ints, Floats]:
    """The node to the left of each t, and its share of the way to the next, in log p."""
    place = np.interp(np.log(np.maximum(t, nodes[0])), np.log(nodes), np.arange(len(nodes)))
    left = np.minimum(place.astype(np.intp), len(nodes) - 2)
    return left, place - left
