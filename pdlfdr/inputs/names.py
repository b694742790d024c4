"""What tools call their column of p-values. No adjusted p-value is among them."""

from __future__ import annotations

import re
from collections.abc import Sequence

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
_LOGARITHM = re.compile(r"(?:neg(?:ative)?|minus|m|n)?(?:log(?:10|e)?|ln)p(?:vals?|values?)?|lp")
_LOG_WORD = re.compile(r"(?:neg|minus|m|n)?(?:log(?:10|e)?|ln)")
_ADJUSTED = re.compile(
    r"adj(?:ust(?:ed)?)?|corr(?:ected)?|fdr(?:bh|by)?|bh|by|bonf(?:erroni)?|holm|fwer?|sidak"
)
_ADJUSTED_NAME = re.compile(r"padj(?:ust(?:ed)?)?|adjp(?:val(?:ue)?s?)?|q(?:val(?:ue)?s?)?|l?fdr")
# In the permutation pass of FastQTL, tensorQTL and QTLtools, the nominal p is a gene's smallest.
_NOMINAL = ("pvalnominal", "npval", "nompval")
_PERMUTED = ("pvalbeta", "bpval", "adjbetapval", "pvalperm", "ppval", "adjemppval")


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


def _words(name: str) -> list[str]:
    return re.split(r"[\W_]+", name.casefold())


def is_logarithm(name: str) -> bool:
    """As in "LOG10P", "log(P)", "neglog10_pval_EUR" or "-Log t-test p-value"."""
    words = _words(name)
    apart = any(map(_LOG_WORD.fullmatch, words)) and any(map(is_usual, words))
    return apart or any(map(_LOGARITHM.fullmatch, [_letters(name), *words]))


def is_adjusted(name: str) -> bool:
    """As in "padj", "adj.P.Val", "FDR" or "qvalue"."""
    words = _words(re.sub(r"\bB-H\b", "BH", name))
    if (log := _LOG_WORD.match(_letters(name))) and is_adjusted(_letters(name)[log.end() :]):
        return True
    marked = any(map(_ADJUSTED.fullmatch, words)) and any(map(is_usual, words))
    if any(map(_LOG_WORD.fullmatch, words)):  # as in "neg_log10_padj"
        marked |= any(map(_ADJUSTED_NAME.fullmatch, words))
    alone = _letters(name) in ("bh", "bonf", "bonferroni", "holm", "fdrbh", "fwer")
    return marked or alone or bool(_ADJUSTED_NAME.fullmatch(_letters(name)))


def permutation_p(name: str, others: Sequence[str]) -> str | None:
    """The column that corrects this one, if it holds a minimum over variants."""
    found = {_letters(other): other for other in others} if _letters(name) in _NOMINAL else {}
    return next((found[known] for known in _PERMUTED if known in found), None)


def has_p_in_it(name: str) -> bool:
    """As in "p_liver" or "heart.pvalue"."""
    return any(map(is_usual, _words(name))) and not is_adjusted(name)
