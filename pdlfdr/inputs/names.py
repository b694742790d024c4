"""What tools call their column of p-values. No adjusted p-value is among them."""

from __future__ import annotations

import re

_USUAL = re.compile(r"p|pvals?|pvalues?|punc|puncorrected|(?:p|pr|prob)>(?:t|z|f|chi|chi2|chisq)")
_TOOLS = re.compile(
    # SPSS
    r"(?:asymp|asymptotic|exact|approx|approximate)?(?:sig|significance)(?:[12](?:tailed|sided))?"
    r"|(?:one|two)sidedp"
    # SAS; and R, where make.names has turned ">" into a dot
    r"|(?:prob|pr|p)(?:t|z|f|chi|chi2|chisq)|rawp"
    # GEMMA, BOLT-LMM, FastQTL, QTLtools, SNPTEST, PLINK, METAL and their kin
    r"|p(?:wald|lrt|score|boltlmm|boltlmminf|linreg|nominal|spa|meta)|pvalnominal|nom(?:inal)?p(?:val)?"
    r"|npval|frequentist(?:add|dom|rec|gen|het)pvalue|unadj|allinvvarmetap"
)
_LOGARITHM = re.compile(r"(?:neg|minus|m|n)?log(?:10)?p(?:val|value)?|lp")


def _letters(name: str) -> str:
    # "<" is not passed over like other punctuation: a column "p<" holds flags or bounds.
    return re.sub(r"[^\w<>]|_", "", name.casefold())


def is_usual(name: object) -> bool:
    if not isinstance(name, str):
        return False
    # R turns "Pr(>|t|)" into "Pr...t.." when it makes a data frame.
    return bool(_USUAL.fullmatch(_letters(name))) or name.startswith("Pr...")


def is_a_tools(name: object) -> bool:
    """Whether one tool or another uses this name. Short ones count only as the tool spells them."""
    if not isinstance(name, str) or not _TOOLS.fullmatch(letters := _letters(name)):
        return False
    if letters in ("sig", "significance"):  # in lower case these mostly hold stars or flags
        return name.strip() in ("Sig", "Sig.", "sig.", "SIG.")
    return letters.startswith("prob") or not re.fullmatch(r"pr?[tzf]|pchi", letters) or ".." in name


def could_be_p(name: object) -> bool:
    return isinstance(name, str) and (is_usual(name) or is_a_tools(name) or is_logarithm(name))


def is_logarithm(name: str) -> bool:
    return bool(_LOGARITHM.fullmatch(_letters(name)))


def has_p_in_it(name: str) -> bool:
    """As in "p_liver" or "heart.pvalue"."""
    words = re.split(r"[\W_]+", name.casefold())
    return any(map(is_usual, words)) and not {"adj", "adjusted", "adjust", "corr", "fdr"} & set(
        words
    )
