"""What tools call their column of p-values. No adjusted p-value is among them."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache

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
    r"|benjamini|hochberg|yekutieli|emp2"
)
# As in GSEA's "FDR q-val", SPSS's "Adj. Sig.a", PLINK's "SIDAK_SS" and ToppGene's "FDR B&H".
_FILLER = re.compile(r"|p?val(?:ue)?s?|sig(?:nificance)?|s[sd]|step|down|up|[abchpy]")
_NUMBERED = re.compile(r"\.+\d+")
_FOLD_CHANGE = re.compile(r"(?:avg)?log2?(?:fc|foldchanges?)")
_MATCHING = re.compile(r"treat|propensity|matched|iptw")  # columns beside a propensity score
_INTERCEPTS = frozenset({"(Intercept)", "Intercept", "intercept", "const", "_cons", "(Constant)"})
_PLINK_TESTS = frozenset({"ADD", "DOM", "REC", "GENO_2DF"})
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
    if letters == "pscore":  # GEMMA's, and not a propensity score
        return name == "p_score"
    return letters.startswith("prob") or not re.fullmatch(r"pr?[tzf]|pchi", letters) or ".." in name


def p_value_names(all_names: Sequence[Hashable]) -> list[Hashable]:
    """The usual names among these; or without any, those of one tool or another."""
    if usual := [name for name in all_names if is_usual(name)]:
        return usual
    is_matching = any(
        isinstance(name, str) and _MATCHING.search(name.casefold()) for name in all_names
    )
    return [
        name for name in all_names if is_a_tools(name) and not (is_matching and name == "p_score")
    ]


def could_be_p(name: object) -> bool:
    return isinstance(name, str) and (is_usual(name) or is_a_tools(name) or is_logarithm(name))


def _words(name: str) -> list[str]:
    return re.split(r"[\W_]+", name.casefold())


def is_logarithm(name: str) -> bool:
    """As in "LOG10P", "log(P)", "neglog10_pval_EUR" or "-Log t-test p-value"."""
    words = _words(name)
    apart = any(map(_LOG_WORD.fullmatch, words)) and any(map(is_usual, words))
    return apart or any(map(_LOGARITHM.fullmatch, [_letters(name), *words]))


@lru_cache(4096)
def is_adjusted(name: str) -> bool:
    """As in "padj", "adj.P.Val", "FDR" or "qvalue"."""
    name = re.sub(r"\.+\d+$", "", name)  # a repeated header
    words = _words(re.sub(r"\bB-H\b", "BH", name))
    if (log := _LOG_WORD.match(_letters(name))) and is_adjusted(_letters(name)[log.end() :]):
        return True
    marked = any(map(_ADJUSTED.fullmatch, words)) and any(map(is_usual, words))
    if any(map(_LOG_WORD.fullmatch, words)):  # as in "neg_log10_padj"
        marked |= any(map(_ADJUSTED_NAME.fullmatch, words))
    # A name may also be the method alone, with words such as "value", or two that say "adjusted".
    telling = [word for word in words if not _FILLER.fullmatch(word)]
    is_marks = all(_ADJUSTED.fullmatch(word) or _ADJUSTED_NAME.fullmatch(word) for word in telling)
    is_plain_word = _letters(name) in ("adj", "adjust", "adjusted", "corr", "corrected", "by")
    alone = bool(telling) and is_marks and not is_plain_word
    return marked or alone or bool(_ADJUSTED_NAME.fullmatch(_letters(name)))


def is_g_profilers(name: str, others: Sequence[str]) -> bool:
    """Whether this is g:Profiler's p_value, which is adjusted. add_p_value would leave p_lower."""
    sizes = {"term_size", "query_size", "intersection_size"}
    return name == "p_value" and sizes <= set(others) and "p_lower" not in others


def repeats(name: str, others: Sequence[str]) -> list[str]:
    """The columns that had the same header in a file, as pandas and R number them."""
    return [one for one in others if one.startswith(name) and _NUMBERED.fullmatch(one[len(name) :])]


def is_fold_change(name: object) -> bool:
    return (
        isinstance(name, str)
        and "f" in name.casefold()
        and bool(_FOLD_CHANGE.fullmatch(_letters(name)))
    )


def are_terms(name: object, labels: Sequence[str]) -> bool:
    """Whether a column with these distinct labels names several terms of a regression."""
    marks = _INTERCEPTS | _PLINK_TESTS if name == "TEST" else _INTERCEPTS
    return len(labels) > 1 and not marks.isdisjoint(labels)


def unsplit_header(all_names: Sequence[Hashable], wanted: Callable[[str], bool]) -> str:
    """Advice, if a wanted column is part of a header that was read with the wrong separator."""
    texts = [name for name in all_names if isinstance(name, str)]
    for mark in ("\t", ";", ",", "|", " "):
        for name in texts if mark == "\t" or len(texts) <= 2 else ():
            parts = [part.strip('" ') for part in name.split(mark)]
            is_one_name = parts[0].casefold().lstrip("-−").startswith("log") and mark == " "
            if len(parts) > 1 + (mark == " ") and any(map(wanted, parts)) and not is_one_name:
                sep = 'r"\\s+"' if mark == " " else repr(mark)
                return f"The header has not been split: read the file again with sep={sep}."
    return ""


def permutation_p(name: str, others: Sequence[str]) -> str | None:
    """The column that corrects this one, if it holds a minimum over variants."""
    found = {_letters(other): other for other in others} if _letters(name) in _NOMINAL else {}
    return next((found[known] for known in _PERMUTED if known in found), None)


def has_p_in_it(name: str) -> bool:
    """As in "p_liver" or "heart.pvalue"."""
    return any(map(is_usual, _words(name))) and not is_adjusted(name)
