"""The regular expressions for the strings, comments and keywords of an A2L."""

import re

# A string has \" or "" for a quote. It may span lines, but not into one that begins or ends a
# block, so a stray quote spoils one object only.
_ESCAPED = r'"(?:[^"\\\r\n]++|\\[^\r\n]?|""|[\r\n](?![ \t]*+/(?:begin|end)\s))*+"'
# Old files have no escapes, so a string may end with a backslash: "C:\data\". That reading is
# taken where the usual one ends within a word, which is the start of the next string.
STRING = rf'(?:{_ESCAPED}(?![^\s/])|"[^"\r\n]*+(?<=\\)"(?!\S)|{_ESCAPED})'
COMMENT = r"(?:/\*(?:[^*]++|\*(?!/))*+\*/|//[^\r\n]*+)"
GAP = rf"(?:\s++|{COMMENT})*+"
WORD = r'(?:[^\s"/]++|/(?![*/]|(?:begin|end)\b))++'

_ESCAPE = re.compile(r"""\\["'\\nrt]|\"\"""")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}


def up_to(keywords: str) -> str:
    """A pattern for all text before the next of these /keywords, or before an unclosed comment."""
    return rf'(?:[^"/]++|{STRING}|{COMMENT}|"|/(?!\*|(?:{keywords})\b))*+'


def unquoted(token: str) -> str:
    """A string's text. A word stays as it is."""
    if not token.startswith('"'):
        return token
    return _ESCAPE.sub(lambda escape: _ESCAPES.get(escape[0][1], escape[0][1]), token[1:-1])
