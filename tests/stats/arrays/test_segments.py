"""The quick search and the numbering of cells, against NumPy's own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pdlfdr.stats.arrays import segments as seg


@pytest.mark.parametrize("side", ["left", "right"])
@given(st.lists(st.floats(allow_nan=False), max_size=30))
def test_find_is_searchsorted(side, values):
    values = np.sort(values)
    with np.errstate(over="ignore"):
        near = [values, np.nextafter(values, np.inf), np.nextafter(values, -np.inf), values / 3]
    t = np.resize(np.concatenate([*near, [np.nan, np.inf, -np.inf, 0, 1e308]]), seg.CHUNK + 5)
    assert_array_equal(seg.find(values, t, side), values.searchsorted(t, side))


@given(st.lists(st.tuples(*[st.sampled_from([-3, 0, 1, 2**40])] * 3), max_size=20))
def test_cells_are_numbered_in_order(rows):
    rows = np.array(rows, dtype=np.int64).reshape(-1, 3)
    cell, example = seg.number_cells(rows.T)
    assert_array_equal(rows[example], np.unique(rows, axis=0))
    assert_array_equal(rows[example][cell], rows)
