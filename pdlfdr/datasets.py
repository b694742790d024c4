"""Data to try the library on: a simulated literature, and the real one from the paper."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from pdlfdr.aliases import Seed
from pdlfdr.inputs.publication import reported
from pdlfdr.messages import optional

__all__ = ["simulated_journals", "szucs_ioannidis"]

# Each invented journal has a field, a title, a number of articles, a share of true nulls, a typical
# df and a typical effect size.
_JOURNALS = (
    ("Psychology", "Simulated Cognition", 420, 0.30, 32, 0.70),
    ("Psychology", "Simulated Social Psychology", 330, 0.60, 70, 0.36),
    ("Psychology", "Simulated Child Development", 150, 0.45, 40, 0.52),
    ("Psychology", "Simulated Psychophysics", 60, 0.20, 14, 1.25),
    ("Neuroscience", "Simulated Brain Imaging", 520, 0.50, 19, 0.75),
    ("Neuroscience", "Simulated Neurophysiology", 260, 0.25, 12, 1.25),
    ("Neuroscience", "Simulated Neuropsychology", 130, 0.40, 22, 0.72),
    ("Neuroscience", "Simulated Sleep Research", 40, 0.55, 18, 0.78),
    ("Medicine", "Simulated Clinical Trials", 300, 0.65, 220, 0.24),
    ("Medicine", "Simulated Psychiatry", 210, 0.50, 55, 0.44),
    ("Medicine", "Simulated Nutrition", 110, 0.80, 90, 0.30),
    ("Medicine", "Simulated Ageing", 50, 0.45, 45, 0.50),
)

_FILE = "journal.pbio.2000797.s005.mat"
_URL = "https://doi.org/10.1371/journal.pbio.2000797.s005"
_SHA256 = "3c0cd31f41ac2be5a3bdd5eff26eb3b30b4547cbb62b48b57ebfacaf7359b4aa"
_FIELDS = {"psy": "Psychology", "nsci": "Cognitive neuroscience", "med": "Medical"}


def simulated_journals(
    rng: Seed = 0, *, selection_ratio: float | Mapping[str, float] = 1, selection_at: float = 0.05
) -> pd.DataFrame:
    """About 18,000 simulated t tests from 12 invented journals in 3 fields.

    Journals differ in size, share of true nulls and power. The tests of an article share a sample
    size and a leaning toward true or false nulls. By default nothing is selected.

    Parameters
    ----------
    rng : int or Generator
        A seed or generator.
    selection_ratio, selection_at : float
        A test with a two-sided p above ``selection_at`` is kept with a chance of 1 in
        ``selection_ratio``: a number, or a mapping in which each journal or its field has one.

    Returns
    -------
    DataFrame
        The columns ``journal``, ``field``, ``article`` (unique across journals), ``t``, ``df``, and
        ``is_null``: the truth, which no real literature reveals.

    Examples
    --------
    >>> import pdlfdr
    >>> pdlfdr.datasets.simulated_journals().shape
    (17661, 6)
    """
    generator = np.random.default_rng(rng)
    journals = []
    first = 1
    for field, journal, articles, pi0, typical_df, effect in _JOURNALS:
        article = np.arange(articles).repeat(1 + generator.negative_binomial(3, 1 / 3, articles))
        m = len(article)
        df = np.maximum(generator.lognormal(np.log(typical_df), 0.45, articles).round(), 4)[article]
        is_null = generator.random(m) < generator.beta(6 * pi0, 6 * (1 - pi0), articles)[article]
        size = effect * generator.gamma(8, 1 / 8, m) * generator.choice([-1, 1], m) * ~is_null
        shifted = generator.standard_normal(m) + size * np.sqrt(df + 1)
        columns = {"journal": journal, "field": field, "article": first + article}
        statistic = {"t": shifted / np.sqrt(generator.chisquare(df) / df), "df": df.astype(int)}
        journals.append(pd.DataFrame(columns | statistic | {"is_null": is_null}))
        first += articles
    kept = [
        _select(journal_tests, selection_ratio, selection_at, generator)
        for journal_tests in journals
    ]
    return pd.concat(kept, ignore_index=True)


def _select(
    journal: pd.DataFrame,
    ratio: float | Mapping[str, float],
    at: float,
    generator: np.random.Generator,
) -> pd.DataFrame:
    from scipy.special import stdtr

    if isinstance(ratio, Mapping):
        title = journal["journal"].iloc[0]
        field = journal["field"].iloc[0]
        if title not in ratio and field not in ratio:
            raise ValueError(f"selection_ratio= has no entry for {title!r}, or for {field!r}.")
        ratio = ratio[title if title in ratio else field]
    p = 2 * stdtr(journal["df"].to_numpy(), -journal["t"].abs().to_numpy())
    kept: pd.DataFrame = journal[reported(p, ratio, at, generator)]
    return kept


def szucs_ioannidis(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """The 26,841 t tests that Szucs and Ioannidis collected from 18 journals.

    Source: Szucs and Ioannidis (2017), PLoS Biology 15(3) e2000797, S1 Data. Please cite them.
    This needs the extra ``pdlfdr[datasets]``.

    Parameters
    ----------
    path : str or Path
        The published ``.mat`` file, or its folder. By default it is looked for in the folder that
        the environment variable ``PDLFDR_DATA`` names, and otherwise downloaded and cached.

    Returns
    -------
    DataFrame
        The columns ``journal``, ``field``, ``article`` (unique within a journal), ``t`` and ``df``.

    Examples
    --------
    >>> import pdlfdr
    >>> pdlfdr.datasets.szucs_ioannidis().shape  # doctest: +SKIP
    (26841, 5)
    """
    matio = optional("matio", "datasets")
    file = _locate(path)
    if hashlib.sha256(file.read_bytes()).hexdigest() != _SHA256:
        raise ValueError(f"{file} is not the published file: its hash differs. Get it from {_URL}.")
    record = matio.load_from_mat(str(file), raw_data=True)["D"][0, 0]
    # This is an old MATLAB table, which SciPy's reader cannot open.
    table = record["JournalTypes"].properties
    names = [name.item() for name in table["varnames"].ravel()]
    codes = {
        variable: values.ravel().astype(int)
        for variable, values in zip(names, table["data"].ravel(), strict=True)
    }
    journals = np.array([name.item() for name in record["JournalNames"].ravel()])
    field = np.argmax([codes[flag] for flag in _FIELDS], axis=0)
    return pd.DataFrame(
        {
            "journal": journals[codes["journal"] - 1],
            "field": np.array(list(_FIELDS.values()))[field],
            "article": codes["article"],
            "t": record["tvalues"].ravel(),
            "df": record["df"].ravel(),
        }
    )


def _locate(path: str | os.PathLike[str] | None) -> Path:
    if path is not None:
        given = Path(path).expanduser()
        return given / _FILE if given.is_dir() else given
    folder = os.path.expanduser(os.environ.get("PDLFDR_DATA", ""))
    if folder and (Path(folder) / _FILE).is_file():
        return Path(folder) / _FILE
    pooch = optional("pooch", "datasets")
    try:
        return Path(pooch.retrieve(_URL, f"sha256:{_SHA256}", _FILE, pooch.os_cache("pdlfdr")))
    except (OSError, ValueError) as error:
        raise OSError(
            f"The data could not be downloaded ({error}). Save {_URL} as {_FILE}, and pass it as "
            "path=, or set the environment variable PDLFDR_DATA to its folder."
        ) from error
