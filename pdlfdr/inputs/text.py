"""Parse one entry of text. Whatever the grammar does not cover is refused, and never guessed at."""

from __future__ import annotations

import re
import unicodedata
from enum import IntEnum
from math import inf, nan


class Relation(IntEnum):
    """How an entry relates to its number."""

    EQUAL = 0
    BELOW = 1
    ABOVE = 2
    MISSING = 3
    UNREADABLE = 4


# A longer entry counts as unreadable, which bounds the time to match it. This is a round figure.
LONGEST = 200
_NOT_SIGNIFICANT = 0.05  # "ns" means a p-value above this conventional level.

# This lists each ASCII sign with the Unicode characters that authors use for it.
_SAME_MEANING = {
    "-": "‐‑‒–—―−﹘﹣⁃˗",
    "<=": "≤≦⩽⪕",
    ">=": "≥≧⩾⪖",
    "<": "≪⟨〈‹˂≲",
    ">": "≫⟩〉›˃≳",
    "=": "≈≃≅∼~",
    "x": "×✕✖⨯",
    ".": "·∙⋅‧・٫",
    "*": "∗⁎★☆✱",
    "'": '‘’“”„"`',
    "": "\u200b\u200c\u200d\u2060\ufeff\u00ad\u200e\u200f",
}
_FOLD = {ord(sign): usual_sign for usual_sign, signs in _SAME_MEANING.items() for sign in signs}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
# This finds the place between 10 and a superscript exponent, where "^" is inserted.
_RAISED_POWER = re.compile(f"(?<=10)\\s?(?=[⁻⁺])|(?<=[×x*]10)(?=[{_RAISED}])")
# This finds footnote marks. They are replaced first, or Unicode normalisation would turn "0.03¹"
# into 0.031.
_RAISED_NOTE = re.compile(f"(?<![⁻⁺\\-−–{_RAISED}^])[{_RAISED}]+(?![{_RAISED}])|[ªºᵃ-ᵛʰ-ʸᶜᶠⁱⁿˡˢ]")
_ODD_DIGIT = re.compile("[₀-₉①-⒛⓪]")  # Subscript and circled digits are refused.

# The grammar follows. In a number, the groups a to e are the ways to write an exponent.
_PLAIN = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_POWER = r"10 ?(?:(?:\^|\*\*) ?[({]? ?(?P<%s>[+-]? ?[0-9]+) ?[)}]?|(?P<%s>- ?[0-9]+))"
_NUMBER = (
    r"(?P<sign>[+-])?(?:"
    + _POWER % ("a", "b")
    + r"|(?P<digits>[0-9]+(?:[.,][0-9]+|\.(?=e))?|[.,][0-9]+)"
    + r"(?: ?e ?(?P<c>[+-]? ?[0-9]+)|(?: ?[x*] ?| \. |(?<=[.,][0-9])\.|(?<=[.,][0-9]{2})\.)"
    + _POWER % ("d", "e")
    + ")?)"
)
# This matches the spellings of "not significant".
_NS = r"(?:n\.? ?s\.?|no[nt][ -]?sig(?:nificant|n?\.)?|insignificant)"
_OPEN = r"[ '(\[{]*"  # This matches opening quotes and brackets.
# This matches closing marks, stars and footnotes.
_NOTES = r"(?:[ '()\[\]{}*†‡§¶#.,;]|\^?[abc](?![a-z]))*"
# This matches "p", "p-value", "all ps" and the like.
_LABEL = r"(?:(?:all |both )?p(?:[ _.-]?val(?:ue)?)?(?:'?s)?)"
_RELATION = r"(?P<relation>[:=] ?[<>]=?|<[=<]?|>[=>]?|==?|:)"
_P_VALUE = re.compile(
    f"{_OPEN}(?:{_LABEL}(?=[ :=<>]) ?)?(?:{_RELATION} ?)?{_OPEN}"
    f"(?:{_NUMBER}(?:[ ,;(]*{_NS})?|(?P<ns>{_NS})){_NOTES}"
)
_STATISTIC = re.compile(f"{_NUMBER}[ *†‡]*")
# This finds a p-value that was rounded to ".000". A zero with an exponent, as in 0.000e+00, comes
# from underflow instead.
_PRINTED_ZERO = re.compile(r"[.,](0{3,})(?![0-9]| ?[ex])")
_MISSING = re.compile(
    r"[ '(\[]*(?:[-. ]*|#?n[/.]? ?a\.?|<na>|nan|none|null|missing|nr|not reported)[ ')\]]*"
)


def read_p(text: str) -> tuple[Relation, float]:
    """The relation and the number of a typed p-value. ".000" is "< .0005".

    The range is not checked here.
    """
    relation, value = _read(text, _P_VALUE)
    is_zero = value == 0 and relation != Relation.ABOVE
    if is_zero and (zero := _PRINTED_ZERO.search(_normalise(text))):
        return Relation.BELOW, float(f"5e-{len(zero[1]) + 1}")
    return relation, value


def last_place(text: str) -> float:
    """The value of a 1 in the last digit of a typed p-value: 0.001 for ".030", 1e-8 for "3e-8"."""
    if not (match := _P_VALUE.fullmatch(_normalise(text))):
        return nan
    parts = match.groupdict("")
    exponent = int("".join(parts[name] for name in "abcde").replace(" ", "") or 0)
    decimals = parts["digits"].replace(",", ".").partition(".")[2]
    return float(f"1e{exponent - len(decimals)}")


def read_statistic(text: str) -> tuple[Relation, float]:
    """A typed number, which may have a decimal comma or a typographic minus."""
    if text.strip().casefold().lstrip("+") in ("inf", "infinity", "∞"):
        return Relation.EQUAL, inf
    return _read(text, _STATISTIC)


def _read(text: str, grammar: re.Pattern[str]) -> tuple[Relation, float]:
    if len(text) > LONGEST:
        return Relation.UNREADABLE, nan
    if _PLAIN.fullmatch(text):
        return Relation.EQUAL, float(text)
    text = _normalise(text)
    if _MISSING.fullmatch(text):
        return Relation.MISSING, nan
    match = grammar.fullmatch(text)
    if not match:
        return Relation.UNREADABLE, nan
    parts = match.groupdict("")
    sign = parts.get("relation", "")
    if parts.get("ns"):
        return (Relation.UNREADABLE, nan) if "<" in sign else (Relation.ABOVE, _NOT_SIGNIFICANT)
    exponent = "".join(parts[name] for name in "abcde").replace(" ", "") or "0"
    value = float(f"{parts['sign']}{parts['digits'].replace(',', '.') or 1}e{exponent}")
    if ">" in sign and not (value == 1 and sign.endswith("=")):
        return Relation.ABOVE, value
    return (Relation.BELOW if "<" in sign else Relation.EQUAL), value


def _normalise(text: str) -> str:
    if not text.isascii():
        text = _RAISED_NOTE.sub("†", _RAISED_POWER.sub("^", _ODD_DIGIT.sub("?", text)))
        text = unicodedata.normalize("NFKC", text)
    text = text.lower().replace("&lt;", "<").replace("&gt;", ">")
    return " ".join(text.translate(_FOLD).split())
