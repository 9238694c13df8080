"""Splitting the text of an expression into tokens, with the signs that people paste made plain."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

MINUS_SIGNS = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
INVISIBLE = "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_PASTED = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys(INVISIBLE, "")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217\u2219\u2022", "*")
    | dict.fromkeys("\u00f7\u2215\u2044", "/")
    | dict.fromkeys("≤≦⩽", "<=")
    | dict.fromkeys("≥≧⩾", ">=")
    | {"≠": "!=", "\u02c6": "^", "∞": "inf"}
)
# A name may hold combining marks and the vowel signs of Indic and Thai scripts, which \w leaves out.
_NAME = r"[^\W\d][\w\u0300-\u036f\u0900-\u0e7f]*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9](?:_?[0-9])*+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{_NAME}(?:\.{_NAME})?)"
    r"|(?P<sign>\*\*|<=|>=|=<|=>|==|!=|\S)"
)
_SAME_SIGN = {"**": "^", "=": "==", "=<": "<=", "=>": ">="}


class Token(NamedTuple):
    """A "number", "name", "sign" or the "end", and its offset in the plain text."""

    kind: str
    text: str
    at: int


def plain(text: str) -> str:
    """`text` with typographic signs, superscript powers and look-alike letters in their plain forms."""
    if text.isascii():
        return text
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda found: f"^{found[0].translate(_SUPERSCRIPTS)} ", text)
    text = re.sub("[¼-¾⅐-⅞]", lambda found: f"({found[0]})", text)
    return unicodedata.normalize("NFKC", text.translate(_PASTED)).translate(_PASTED)


def is_name(text: str) -> bool:
    """Whether an expression can refer to something called `text`."""
    return re.fullmatch(_NAME, plain(text)) is not None


def tokenize(text: str) -> Iterator[Token]:
    """The tokens of plain `text`, and then "end" for ever. Lazy, so that an early fault in a long text is quick."""
    for found in _TOKEN.finditer(text):
        yield Token(found.lastgroup or "", _SAME_SIGN.get(found[0], found[0]), found.start())
    yield from repeat(Token("end", "", len(text)))
