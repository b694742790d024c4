"""This module recognises columns, such as p-values or adjusted p-values, by their names."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache

_USUAL = re.compile(r"p|pvals?|pvalues?|punc|puncorrected|(?:p|pr|prob)>(?:t|z|f|chi|chi2|chisq)")
_TOOLS = re.compile(
    # SPSS uses these names.
    r"(?:asymp|asymptotic|exact|approx|approximate)?(?:sig|significance)(?:[12](?:tailed|sided))?"
    r"|(?:one|two)sidedp"
    # SAS uses these names, and so does R once make.names has turned ">" into a dot.
    r"|(?:prob|pr|p)(?:t|z|f|chi|chi2|chisq)|rawp"
    # GEMMA, BOLT-LMM, FastQTL, QTLtools, SNPTEST, PLINK, METAL and similar tools use these names.
    r"|p(?:wald|lrt|score|boltlmm|boltlmminf|linreg|nominal|spa|meta)|pvalnominal|nom(?:inal)?p(?:val)?"
    r"|npval|frequentist(?:add|dom|rec|gen|het)pvalue|unadj|allinvvarmetap"
)
_LOGARITHM = re.compile(r"(?:neg(?:ative)?|minus|m|n)?(?:log(?:10|e)?|ln)p(?:vals?|values?)?|lp")
_LOG_WORD = re.compile(r"(?:neg|minus|m|n)?(?:log(?:10|e)?|ln)")
_ADJUSTED = re.compile(
    r"adj(?:ust(?:ed)?)?|corr(?:ected)?|fdr(?:bh|by)?|bh|by|bonf(?:erroni)?|holm|fwer?|sidak"
    r"|benjamini|hochberg|yekutieli|emp2"
)
# These words can stand beside the name of an adjustment without changing its meaning, as in GSEA's
# "FDR q-val", SPSS's "Adj. Sig.a", PLINK's "SIDAK_SS" and ToppGene's "FDR B&H".
_FILLER = re.compile(r"|p?val(?:ue)?s?|sig(?:nificance)?|s[sd]|step|down|up|[abchpy]")
_NUMBERED = re.compile(r"\.+\d+")
_FOLD_CHANGE = re.compile(r"(?:avg)?log2?(?:fc|foldchanges?)|lfc")
# Columns with these names suggest that "p_score" is a propensity score, and not a p-value.
_MATCHING = re.compile(r"treat|propensity|matched|iptw")
_INTERCEPTS = frozenset({"(Intercept)", "Intercept", "intercept", "const", "_cons", "(Constant)"})
_PLINK_TESTS = frozenset({"ADD", "DOM", "REC", "GENO_2DF"})
_ADJUSTED_NAME = re.compile(r"padj(?:ust(?:ed)?)?|adjp(?:val(?:ue)?s?)?|q(?:val(?:ue)?s?)?|l?fdr")
# Tools for gene set enrichment give each term's number of hits in these columns. An everyday name
# counts only beside one of the columns that are listed with it.
_HITS = {
    "generatio": (),  # clusterProfiler
    "overlap": (),  # Enrichr, WebGestalt and fgsea's fora
    "intersectionsize": (),  # g:Profiler
    "numdeincat": (),  # goseq
    "studycount": ("ratioinpop",),  # GOATOOLS
    "observedgenecount": (),  # STRING
    "entitiesfound": (),  # Reactome
    "count": ("pophits", "expcount", "foldenrichment", "bgratio"),  # DAVID and GOstats
    "ngenes": ("foldenrichment",),  # ShinyGO
    "significant": ("annotated",),  # topGO
    "de": ("pde",),  # limma's goana and kegga
}
# In the permutation pass of FastQTL, tensorQTL and QTLtools, the nominal p is a gene's smallest.
_NOMINAL = ("pvalnominal", "npval", "nompval")
_PERMUTED = ("pvalbeta", "bpval", "adjbetapval", "pvalperm", "ppval", "adjemppval")


@lru_cache(4096)
def _letters(name: str) -> str:
    """Return the name in lower case, without spaces or any punctuation but "<" and ">"."""
    # "<" is not passed over like other punctuation: a column "p<" holds flags or bounds.
    return re.sub(r"[^\w<>]|_", "", name.casefold())


def is_usual(name: object) -> bool:
    """Return whether this is a common name for p-values, such as "p", "pval" or "P>|t|"."""
    if not isinstance(name, str):
        return False
    # R turns "Pr(>|t|)" into "Pr...t.." when it makes a data frame.
    return bool(_USUAL.fullmatch(_letters(name))) or name.startswith("Pr...")


def is_a_tools(name: object) -> bool:
    """Return whether a particular tool, such as SPSS or PLINK, gives this name to its p-values.

    A short name could mean something else, so it counts only if it is spelt as the tool spells it.
    """
    if not isinstance(name, str) or not _TOOLS.fullmatch(letters := _letters(name)):
        return False
    if letters in ("sig", "significance"):  # A column "sig" mostly holds stars or flags.
        return name.strip() in ("Sig", "Sig.", "sig.", "SIG.")
    if letters == "pscore":  # GEMMA writes "p_score". Other spellings mean a propensity score.
        return name == "p_score"
    return letters.startswith("prob") or not re.fullmatch(r"pr?[tzf]|pchi", letters) or ".." in name


def p_value_names(all_names: Sequence[Hashable]) -> list[Hashable]:
    """Return the common names for p-values in ``all_names``, or failing that, any tool's names."""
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
    """Return whether the name means a logarithm of p, as "LOG10P" or "neglog10_pval_EUR" does."""
    words = _words(name)
    has_both_words = any(map(_LOG_WORD.fullmatch, words)) and any(map(is_usual, words))
    return has_both_words or any(map(_LOGARITHM.fullmatch, [_letters(name), *words]))


@lru_cache(4096)
def is_adjusted(name: str) -> bool:
    """Return whether the name means adjusted p-values, as "padj", "FDR" or "qvalue" does."""
    name = re.sub(r"\.+\d+$", "", name)  # This drops the number that a repeated header gets.
    words = _words(re.sub(r"\bB-H\b", "BH", name))
    if (log := _LOG_WORD.match(_letters(name))) and is_adjusted(_letters(name)[log.end() :]):
        return True
    marked = any(map(_ADJUSTED.fullmatch, words)) and any(map(is_usual, words))
    if any(map(_LOG_WORD.fullmatch, words)):  # An example is "neg_log10_padj".
        marked |= any(map(_ADJUSTED_NAME.fullmatch, words))
    # A name may also consist only of words that mean an adjustment, apart from fillers such as
    # "value". An example is "FDR q-val".
    informative_words = [word for word in words if not _FILLER.fullmatch(word)]
    all_mean_adjusted = all(
        _ADJUSTED.fullmatch(word) or _ADJUSTED_NAME.fullmatch(word) for word in informative_words
    )
    is_everyday_word = _letters(name) in ("adj", "adjust", "adjusted", "corr", "corrected", "by")
    names_only_method = bool(informative_words) and all_mean_adjusted and not is_everyday_word
    return marked or names_only_method or bool(_ADJUSTED_NAME.fullmatch(_letters(name)))


def is_g_profilers(name: str, others: Sequence[str]) -> bool:
    """Return whether this is the column "p_value" of g:Profiler, which is already adjusted.

    If the table has "p_lower", then add_p_value has replaced that column with raw p-values.
    """
    sizes = {"term_size", "query_size", "intersection_size"}
    return name == "p_value" and sizes <= set(others) and "p_lower" not in others


def repeats(name: str, others: Sequence[str]) -> list[str]:
    """Return the columns that had the same header in a file, which pandas and R call "p.1" etc."""
    return [
        other
        for other in others
        if other.startswith(name) and _NUMBERED.fullmatch(other[len(name) :])
    ]


def is_fold_change(name: object) -> bool:
    return (
        isinstance(name, str)
        and "f" in name.casefold()
        and bool(_FOLD_CHANGE.fullmatch(_letters(name)))
    )


def hit_counts(all_names: Sequence[Hashable]) -> list[str]:
    """Return the columns in which an enrichment table counts each term's hits."""
    by_letters = {_letters(name): name for name in all_names if isinstance(name, str)}
    return [
        by_letters[letters]
        for letters, beside in _HITS.items()
        if letters in by_letters and (not beside or not by_letters.keys().isdisjoint(beside))
    ]


def are_terms(name: object, labels: Sequence[str]) -> bool:
    """Return whether a column with these distinct labels names several terms of a regression."""
    known_terms = _INTERCEPTS | _PLINK_TESTS if name == "TEST" else _INTERCEPTS
    return len(labels) > 1 and not known_terms.isdisjoint(labels)


def unsplit_header(all_names: Sequence[Hashable], wanted: Callable[[str], bool]) -> str:
    """Return advice if a wanted name lies within a header that was read with the wrong separator.

    Otherwise the result is an empty string.
    """
    texts = [name for name in all_names if isinstance(name, str)]
    for separator in ("\t", ";", ",", "|", " "):
        for name in texts if separator == "\t" or len(texts) <= 2 else ():
            fields = [field.strip('" ') for field in name.split(separator)]
            is_one_name = fields[0].casefold().lstrip("-−").startswith("log") and separator == " "
            if (
                len(fields) > 1 + (separator == " ")
                and any(map(wanted, fields))
                and not is_one_name
            ):
                sep = 'r"\\s+"' if separator == " " else repr(separator)
                return f"The header has not been split: read the file again with sep={sep}."
    return ""


def permutation_p(name: str, others: Sequence[str]) -> str | None:
    """Return the column of permutation p-values that corrects the column ``name``, or None.

    QTL tools write such a column when ``name`` holds each gene's smallest p-value over variants.
    """
    by_letters = {_letters(other): other for other in others} if _letters(name) in _NOMINAL else {}
    return next((by_letters[known] for known in _PERMUTED if known in by_letters), None)


def has_p_in_it(name: str) -> bool:
    """Return whether a word of the name means raw p-values, as in "p_liver" or "heart.pvalue"."""
    return any(map(is_usual, _words(name))) and not is_adjusted(name)
