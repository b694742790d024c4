"""Options that are said once, the warning about a refit, and how a Calibrator prints."""

import dask.dataframe as dd
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import pdlfdr
import pdlfdr.dask


def test_each_call_takes_the_options_it_has_and_its_own_win(studies):
    chain = (
        studies.assign(q=0.5)
        .rename(columns={"p": "raw"})
        .lfdr(p="raw", by="journal", cluster="article")
    )
    assert_frame_equal(chain.summary(), studies.lfdr.summary(by="journal", cluster="article"))
    assert_frame_equal(chain.summary("raw", by=None), studies.lfdr.summary(cluster="article"))
    assert chain.calibrate()["local_fdr"].equals(studies.lfdr.local_fdr(by="journal"))
    assert len(chain(selection_ratio=2).sensitivity(ratios=[1, 3])) == 6
    assert set(chain.compare({"a": {}, "b": {"by": None}})["candidate"]) == {"a", "b"}
    assert [ax.get_title() for ax in chain.plot.hist()] == ["A", "B", "C"]


def test_it_computes_nothing_shows_its_options_and_cannot_change(studies):
    chain = studies.lfdr(by="no such column")
    assert repr(chain).startswith(
        "This is the accessor .lfdr of a DataFrame with 2,800 rows and 4 columns.\n"
        "It holds the option by='no such column'. It computes nothing"
    )
    assert "It holds no options." in repr(studies.lfdr)
    with pytest.raises(AttributeError, match="cannot be changed"):
        chain.by = "journal"
    with pytest.raises(TypeError, match=r"'shrinkk'\. Did you mean 'shrink'"):
        studies.lfdr(shrinkk=True)


def test_the_repr_names_each_container_in_whole_sentences(studies):
    lazy = dd.from_pandas(studies, npartitions=3).map_partitions(lambda _: 1 / 0, meta=studies[:0])
    for accessor, words in [
        (lazy.lfdr, "a Dask DataFrame with 3 partitions and 4 columns."),
        (studies["p"].lfdr(by=studies["journal"]), "2,800 rows.\nIt holds the option by=<Series>."),
        (studies.groupby("journal").lfdr.plot, "4 columns, in 3 groups."),
        (studies.reset_index().to_xarray().lfdr, "a Dataset with the dimensions (index: 2,800)."),
    ]:
        assert words in repr(accessor)
        assert all(line.endswith((".", ":")) for line in repr(accessor).splitlines())


CONTAINERS = {
    "pandas": lambda table: table,
    "xarray": lambda table: table.reset_index(drop=True).to_xarray(),
    "dask": lambda table: dd.from_pandas(table.reset_index(drop=True), npartitions=3),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_table_or_plot_of_another_fit_warns(studies, container):
    own, other = (CONTAINERS[container](studies.lfdr.calibrate(by=by)) for by in (None, "journal"))
    for name in ("summary", "evaluate", "plot.curve", "plot.groups"):
        with pytest.warns(pdlfdr.RefitWarning, match="another fit"):
            eval(f"data.lfdr.{name}()", {"data": other})
    own.lfdr.summary()
    other.lfdr(by="journal").summary()


@pytest.mark.odd_data
def test_a_calibrator_prints_its_answer_in_100_columns(studies):
    names = "<b>" + studies["journal"] * 150
    calibrator = studies.assign(journal=names).lfdr.fit(by="journal", confidence=0.95)
    row = calibrator.summary().iloc[1]
    assert "{:.2f} ({:.2f}–{:.2f})".format(*row.filter(like="fdr_significant")) in repr(calibrator)
    assert "<b>" not in calibrator._repr_html_()
    many = repr(studies.lfdr.fit(by="article"))
    assert max(map(len, f"{calibrator}\n{many}".splitlines())) <= 100
    assert len(many.splitlines()) < 40
    assert "too few tests" in many
    with pd.option_context("display.max_rows", None):
        assert len(repr(studies.lfdr.fit(by="article")).splitlines()) > 300


def test_another_librarys_frame_is_named_with_the_way_out():
    frame = type("DataFrame", (), {"columns": [], "to_pandas": None, "__module__": "polars.frame"})
    with pytest.raises(TypeError, match=r"Polars DataFrame.*\.to_pandas\(\)"):
        pdlfdr.calibrate(frame())
