"""A result is right whatever stands before and after it in the graph."""

import importlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests import reference

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
importlib.import_module("pdlfdr.dask")
expressions = importlib.import_module("pdlfdr.distributed.expressions")
pytestmark = pytest.mark.odd_data

N = 600
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"p": reference.draw(N, 0.5)[0], "g": RNG.integers(3, size=N), "id": RNG.permutation(N)}
)


def lazy(table):
    return dd.from_pandas(table, npartitions=3)


def is_lazy(frame):
    return isinstance(frame, dd.DataFrame)


def merge(frame):
    other = TABLE[["id"]].sort_values("id")
    return frame.merge(lazy(other) if is_lazy(frame) else other, on="id")


def set_index(frame):
    frame = frame.assign(key=frame["id"]).set_index("key")
    return frame if is_lazy(frame) else frame.sort_index()


def head(frame):
    frame = set_index(frame)  # or the first rows would not be defined
    return frame.head(200, npartitions=-1, compute=False) if is_lazy(frame) else frame.head(200)


STEPS = {
    "filter": lambda frame: frame[frame["id"] % 5 > 0],
    "filter a group": lambda frame: frame[frame["g"] > 0],
    "assign": lambda frame: frame.assign(extra=frame["p"] * 2),
    "merge": merge,
    "set_index": set_index,
    "repartition": lambda frame: frame.repartition(npartitions=2) if is_lazy(frame) else frame,
    "head": head,
}
CALLS = {
    "calibrate": lambda f, by: f.lfdr.calibrate(by=by).rename(columns={"q_value": "new"}),
    "local_fdr": lambda f, by: f.assign(new=f.lfdr.local_fdr(by=by)),
    "pseudo_label": lambda f, by: f.assign(new=f.lfdr.pseudo_label(by=by)),
    "mask": lambda f, by: f[f.lfdr.q_value(by=by) <= 0.4].assign(new=1.0),
    "add_p_value": lambda f, by: f.lfdr.add_p_value(t="p", df=5.0).rename(
        columns={"p_value": "new"}
    ),
}
LOOKS = {
    "all": lambda frame: frame.compute(),
    "columns": lambda frame: frame[["id", "new"]].compute(),
    "head": lambda frame: frame.head(7),
    "tail": lambda frame: frame.tail(7),
    "partition": lambda frame: frame.partitions[0].compute(),
}
steps = st.lists(st.sampled_from(list(STEPS)), max_size=3, unique=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Insufficient elements")
@settings(max_examples=80)
@given(
    steps,
    st.sampled_from(list(CALLS)),
    st.sampled_from([None, "g"]),
    steps,
    st.sampled_from(list(LOOKS)),
)
def test_any_chain_equals_pandas(before, call, by, after, look):
    # Dask 2026.11 cannot take this tail of any frame with an assigned column.
    assume(look != "tail" or "repartition" not in set(before) & set(after))

    def chain(frame):
        for name in before:
            frame = STEPS[name](frame)
        frame = CALLS[call](frame, by)
        for name in after:
            frame = STEPS[name](frame)
        return frame

    expected, found = chain(TABLE).set_index("id")["new"], LOOKS[look](chain(lazy(TABLE)))
    assert_allclose(found["new"], expected[found["id"]], rtol=1e-9)
    assert look not in ("all", "columns") or len(found) == len(expected)


def test_rows_that_a_filter_drops_raise_nothing():
    table = TABLE.assign(p=TABLE["p"].mask(TABLE["g"] == 0, 7.0))

    def hits(frame):
        kept = frame[frame["g"] > 0]
        return kept[kept.lfdr.q_value(by="g") <= 0.3]

    pd.testing.assert_frame_equal(hits(lazy(table)).compute(), hits(table))


def test_rows_that_vary_between_runs_are_fitted_as_they_came():
    for _ in range(5):
        some = merge(lazy(TABLE)).head(100, compute=False)
        found = some.lfdr.calibrate()[["p", "local_fdr"]].compute()
        assert_allclose(found["local_fdr"], found.lfdr.local_fdr())


def test_what_is_taken_from_dasks_private_classes():
    """If Dask changes one of these, results could land on other rows: read expressions.py."""
    frame = lazy(TABLE).set_index("id")
    result = frame.lfdr.q_value()
    (node,) = result.expr.find_operations(expressions.LookUp)
    for expression in (node, expressions.Exchange(*node.operands)):
        assert dd.api.are_co_aligned(expression, frame.expr)
    for picked in (result.head(compute=False), result.tail(compute=False), result.partitions[1]):
        (node,) = picked.optimize(fuse=False).expr.find_operations(expressions.Exchange)
        assert node.npartitions == 1
        assert len(node.operand("source").partitions[1]) == 3

    def subclasses(kind):
        return {kind.__name__}.union(*map(subclasses, kind.__subclasses__()))

    assert (
        subclasses(expressions.Elemwise.__mro__[2])
        >= expressions.ORDER_FREE | expressions.REPEATABLE
    )
    assert expressions.may_vary(merge(lazy(TABLE)).head(compute=False))
    assert expressions.may_vary(lazy(TABLE).assign(k=1).groupby("k").first(split_out=2))
    assert not expressions.may_vary(merge(lazy(TABLE).head(compute=False)))
