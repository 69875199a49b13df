"""Stata's and SPSS's value labels: which codes are no answer, and what to call the others."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Literal, TypeVar

from nmar_jax.data.files.codebook import TAGS, Codebook

Value = TypeVar("Value", bound=str | float)
Meaning = Literal["missing", "inapplicable", "suspect"]
"""A suspect code is labelled in unknown words and lies apart from the answers, so the user must say what it is."""

_UNANSWERED = re.compile(
    r"(?:refus(?:ed|al|es)?|declined?|prefer(?:s|red)? not|(?:would )?rather not)(?:.* (?:answer|say|respond))?"
    r"|(?:do(?:es|n'?t| not|esn'?t)|did(?:n'?t| not)) (?:know|answer)|can(?:'?t|not) (?:say|choose)|dk|rf|ref"
    r"|no (?:answer|response|reply|opinion)|not (?:answered|stated|reported|ascertained|known)|(?:item )?non-?response"
    r"|missing(?: data| value)?|unknown|keine angabe|wei(?:ss|ß) nicht|verweigert|ne sait pas|sans réponse|nsp"
    r"|no sabe|no contesta|no responde|não sabe|não respondeu|non sa|non risponde|weet niet|geen antwoord"
)
_INAPPLICABLE = re.compile(
    r"(?:item )?(?:inapplicable|not applicable)|inap|iap|nap|niu|does not apply|not in universe|not asked"
    r"|(?:valid|legitimate|logical) skip|ineligible|not eligible|trifft nicht zu|sans objet|no aplica|não se aplica"
)
_QUANTITY = re.compile(r"\d.*(?:\+|(?:or|and) (?:more|over|older|above|higher))|(?:over|more than) \W?\d|^[\d\W]+$")
_CONVENTIONAL = re.compile(r"[89]|9+\d|66+|77+|88+")


def meaning(label: str) -> Meaning | None:
    """Say what a label such as "-9. Refused" or "Don't know / no answer" means, if its words are usual ones."""
    parts = [part.strip() for part in re.split(r"[/,;:.()\[\]]| or | - |-?\d+", label.lower().replace("\u2019", "'"))]
    if any(map(_INAPPLICABLE.fullmatch, parts)) or label.strip().lower() == "n/a":
        return "inapplicable"
    return "missing" if any(map(_UNANSWERED.fullmatch, parts)) else None


def special_codes(seen: list[float], book: Codebook, has_gaps: bool) -> dict[float, Meaning]:
    """Find, among a column's sorted values, those that are no answer or may be none."""
    labels = book.number_labels
    declared = list(filter(book.is_missing, seen))
    meanings = {code: meaning(labels[code]) for code in labels.keys() & seen}
    found = {code: said for code, said in meanings.items() if said}
    for code in declared:
        # Beside another kind of gap, a label in other words may be the one for "not applicable".
        is_unclear = code in labels and (has_gaps or bool(found.keys() - {code}) or len(declared) > 1)
        found.setdefault(code, "inapplicable" if is_unclear else "missing")
    others = {code for code in labels if not meaning(labels[code]) and not book.is_missing(code)}
    apart = _apart(sorted(others.union(seen) - found.keys()), labels)
    return found | dict.fromkeys(sorted(apart.intersection(seen)), "suspect")


def _apart(scale: list[float], labels: Mapping[float, str]) -> set[float]:
    """Find the labelled codes beyond a scale's ends, such as -9 or 99, that are no top codes."""
    worded = {code for code in scale if code in labels and not _QUANTITY.search(labels[code].lower())}
    negative = {code for code in scale if code < 0}
    apart = negative if negative and negative <= worded and scale[0] != -scale[-1] else set()
    for position in range(len(scale) - 1, 0, -1):
        below, code = scale[position - 1 : position + 1]
        if code not in worded:
            break
        is_far = code > 2 * below > 0 and any(value not in labels for value in scale[:position])
        if code > below + 1 and (is_far or _CONVENTIONAL.fullmatch(f"{code:.2f}"[:-3])):
            apart = apart.union(scale[position:])
    return apart


def written(code: str | float) -> str:
    """Write a code as its package shows it."""
    tags = (f".{letter}" for letter, tag in TAGS.items() if tag == code)
    return code if isinstance(code, str) else next(tags, str(code).removesuffix(".0"))


def level_names(codes: Iterable[Value], labels: Mapping[Value, str]) -> list[str]:
    """Return each code's label, or else the code. A name that several would share gets the code in brackets."""
    names = {code: labels.get(code, "").strip() or written(code) for code in codes}
    while len(set(names.values())) < len(names):
        uses = Counter(names.values())
        names = {code: f"{name} ({written(code)})" if uses[name] > 1 else name for code, name in names.items()}
    return list(names.values())
