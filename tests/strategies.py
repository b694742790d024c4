"""Hypothesis strategies."""

from hypothesis import strategies as st

p_value = st.one_of(
    st.floats(0, 1),
    st.integers(0, 20).map(lambda k: k / 20),
    st.integers(1, 300).map(lambda k: 10.0**-k),
    st.integers(0, 5).map(lambda k: 0.25 + k * 2.0**-54),
    st.sampled_from([0.0, 5e-324, 1.0]),
)
family = st.lists(p_value, min_size=1, max_size=40)
grouped = st.lists(st.tuples(st.integers(0, 3), p_value), min_size=1, max_size=60)
share = st.floats(0.05, 1)
