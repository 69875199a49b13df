"""Matching of column names that differ only in letter case or surrounding spaces.

Models compare names as strings, so the table's columns and the user's words are brought to one spelling beforehand.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from keyword import iskeyword

from nmar_jax.data.table import Table
from nmar_jax.errors import DataError, suggestion

# Quoted labels, [levels], functions and keyword arguments are passed over; the groups are names.
_WORDS = re.compile(r"""'[^']*'|"[^"]*"|\[[^\]]*\]|`([^`]+)`|(?<![\w.])([^\W\d][\w.]*+)(?!\s*\(|\s*=(?!=))""")


def folded(name: str) -> str:
    """Return a name in the form in which names are compared."""
    return unicodedata.normalize("NFKC", name).casefold().strip()


def matching_name(word: str, names: Sequence[str]) -> str | None:
    """Find the name that is the word, or else the only one that differs from it just in case and outer spaces."""
    if word in names:
        return word
    key = folded(word)
    alike = [name for name in names if folded(name) == key]
    return alike[0] if len(alike) == 1 else None


def required_name(flag: str, word: str, names: Sequence[str]) -> str:
    name = matching_name(word, names)
    if name is None:
        raise DataError(f"{flag} names the column {word!r}, which is not there. {suggestion(word, names)}")
    return name


def spelt(text: str, names: Sequence[str]) -> str:
    """Return a name or a formula with its columns spelt as in `names`."""

    def replacement(match: re.Match[str]) -> str:
        word = match[1] or match[2]
        name = matching_name(word, names) if word else None
        if name is None or name == word:
            return match[0]
        return name if match[2] and name.isidentifier() and not iskeyword(name) else f"`{name}`"

    return matching_name(text, names) or _WORDS.sub(replacement, text)


def words_in(text: str, names: Sequence[str]) -> list[str]:
    """List the words of a name or a formula that may be columns."""
    if matching_name(text, names):
        return [text.strip()]
    return [(quoted or bare).strip() for quoted, bare in _WORDS.findall(text) if quoted or bare]


def _expanded(entry: str, names: Sequence[str]) -> list[str]:
    """List the columns that an entry such as 'rw1,rw2' or 'rw*' stands for, in the entry's spelling."""
    words = []
    for part in [entry] if matching_name(entry, names) else entry.split(","):
        pieces = part.strip().split("*")
        pattern = "(.*)".join(map(re.escape, pieces))
        if not any(re.fullmatch(pattern, name) for name in names):
            for match in filter(None, (re.fullmatch(pattern, name, re.IGNORECASE) for name in names)):
                words.append("".join(a + b for a, b in zip(pieces, [*match.groups(), ""], strict=True)))
    return words


def respell(table: Table, texts: Iterable[str | None], patterns: Iterable[str] = ()) -> Table:
    """Rename a table's columns as `texts`, which are names or formulas, spell them. The first spelling wins."""
    words = [word for text in texts if text for word in words_in(text, table.names)]
    words += [word for entry in patterns for word in _expanded(entry, table.names)]
    spelling: dict[str, str] = {}
    for word in dict.fromkeys(words):
        name = matching_name(word, table.names)
        if name:
            spelling.setdefault(name, word)
    faults = {spelling.get(name, name): fault for name, fault in table.faults.items()}
    cautions = {spelling.get(name, name): caution for name, caution in table.cautions.items()}
    renamed = Table(table.frame.set_axis([spelling.get(name, name) for name in table.names], axis=1), faults, cautions)
    renamed.source = table.source
    return renamed
