"""Escaping of users' text for the terminal. The command imports this before jax or pandas."""

import re

# Control characters but tab and newline, line separators, overrides of direction, and what UTF-8 cannot hold.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """Return the text with the characters that a terminal would obey written as escapes, such as \\x1b."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
