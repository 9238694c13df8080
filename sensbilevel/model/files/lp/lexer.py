"""Split the lines of an LP file into tokens, and tell the headers of its sections from names that look like them."""

import re
import reprlib
from collections.abc import Container, Iterable, Iterator
from typing import Literal, NamedTuple

from sensbilevel.model.files.mps.mps_file import LineFault
from sensbilevel.model.files.tokens import INVISIBLE, MINUS_SIGNS

_KEYWORDS = {
    "minimize": r"min|minimi[sz]e|minimum",
    "maximize": r"max|maximi[sz]e|maximum",
    "rows": r"subject\s+to:?|such\s+that:?|s\.t\.:?|st\.?",
    "unsupported": r"general\s+constraints|genconstrs?|gencons|lazy\s+constraints|user\s+cuts|sos[12]?|pwlobj",
    "bounds": r"bounds?",
    "integers": r"gen|generals?|integers?",
    "binaries": r"bin|binary|binaries",
    "semicontinuous": r"semis?|semi-continuous|semi-integer",
    "end": r"end",
}
_HEADER = re.compile(
    "(?:" + "|".join(f"(?P<{section}>{words})" for section, words in _KEYWORDS.items()) + r")(?=\s|$)", re.IGNORECASE
)
_HEADER_WITH_COLON = re.compile(r"(?:bounds?|generals?|integers?|binary|binaries)\s*:", re.IGNORECASE)
_ABBREVIATIONS = ("gen", "bin", "semi")
# What may follow a name that begins a line, but not a header.
_AFTER_NAME = re.compile(r"[-+:<>=]|free\b", re.IGNORECASE)

# Gurobi and SCIP write an index in square brackets, which may hold any sign.
_INDEX = r"\[[^\s\[\]]*+\]"
_NAME = rf"[^\s\d.,/:<>=+\-*^\[\]](?:[^\s:<>=+\-*^\[\]]|{_INDEX})*+"
_LEADING_LABEL = re.compile(rf"((?:[^\s:<>=\[]|{_INDEX})++)\s*:")
_TOKEN = re.compile(
    r"\s*+(?:(?P<number>(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?)"
    r"|(?P<relation><=|=<|>=|=>|==|[<>=])"
    r"|(?P<arrow>->)"
    r"|(?P<sign>[-+])"
    rf"|(?P<label>{_NAME})\s*+:"
    rf"|(?P<name>{_NAME})"
    r"|(?P<other>\S))"
)
_PASTED = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys(INVISIBLE, "") | {"≤": "<=", "≥": ">=", "∞": "inf"}
)
_GLPK_CONSTANT = re.compile(r"\* constant term = (\S+) \*\\\s*")
# These writers put a blank before each sign, and leave a sign inside a name as it is.
_KEEPS_SIGNS_IN_NAMES = re.compile(r" (?:LP format - for model browsing|SCIP STATISTICS|File written by HiGHS)")

Kind = Literal["header", "label", "name", "number", "sign", "relation", "arrow", "other", "nothing"]


class Token(NamedTuple):
    """A piece of a line. The text of a header is the name of its section, and "nothing" follows the last line."""

    kind: Kind
    text: str
    line: int


class Lexer:
    """The tokens of a file, with a view of the next one.

    Attributes:
        next: The token that `take` will return.
        line: The line of the latest token that was looked at.
        commented_constant: The objective's constant, which GLPK writes in a comment only.
    """

    def __init__(self, lines: Iterable[str], columns: Container[str]) -> None:
        """`columns` holds the names that have been read so far, and grows while the file is read."""
        self.line = 0
        self.commented_constant = "0"
        self.next = Token("nothing", "", 0)
        self._columns = columns
        self._section = ""
        self._header_word = ""
        self._header_indent = 0
        self._signs_may_be_in_names = False
        self._tokens = self._all_tokens(lines)

    def take(self) -> Token:
        """Return the next token, and move on."""
        token = self.next
        self.next = next(self._tokens, None) or Token("nothing", "", self.line)
        return token

    def _all_tokens(self, lines: Iterable[str]) -> Iterator[Token]:
        for count, line in enumerate(lines, 1):
            self.line = count
            statement, _, comment = line.partition("\\")
            if comment:
                self._note_comment(comment)
            if not statement.isascii():
                statement = statement.translate(_PASTED)
            text = statement.strip()
            indent = len(statement) - len(statement.lstrip())
            header = _HEADER.match(text)
            if header and self._is_header(header, indent):
                text = text[header.end() :].lstrip()
                yield self._begin(header, indent)
            elif self._section == "rows" and indent <= self._header_indent and _HEADER_WITH_COLON.fullmatch(text):
                raise LineFault(f"{text!r} would name a row. If it begins a section, remove the colon.")
            # The name of a row may hold what that of a column cannot, as in "2-a:".
            label = _LEADING_LABEL.match(text)
            if label:
                text = text[label.end() :]
                yield Token("label", label[1], count)
            yield from self._tokens_of(text)

    def _tokens_of(self, text: str) -> Iterator[Token]:
        for found in _TOKEN.finditer(text):
            kind = str(found.lastgroup)
            if kind == "name" and self._signs_may_be_in_names and text.startswith(("+", "-"), found.end()):
                word = text[found.start(kind) :].split()[0]
                raise LineFault(
                    f"{reprlib.repr(word)} may be one name or a sum. Put blanks around the sign, or rename the column."
                )
            yield Token(kind, found[kind], self.line)  # type: ignore[arg-type]

    def _note_comment(self, comment: str) -> None:
        constant = _GLPK_CONSTANT.fullmatch(comment)
        if constant:
            self.commented_constant = constant[1]
        elif not self._section and _KEEPS_SIGNS_IN_NAMES.match(comment):
            self._signs_may_be_in_names = True

    def _is_header(self, header: re.Match[str], indent: int) -> bool:
        """Return whether a keyword that begins a line is meant as one. Columns are called gen, bin and max too."""
        word = header[0]
        rest = header.string[header.end() :].lstrip()
        is_indented = indent > self._header_indent
        if not self._section or len(word.split()) > 1:
            return True
        if header.lastgroup in ("minimize", "maximize") or _AFTER_NAME.match(rest) or self.next.kind == "sign":
            return False
        if word not in self._columns:
            is_in_objective = self._section in ("minimize", "maximize") and is_indented
            return header.lastgroup in ("rows", "end") or not is_in_objective
        if rest or is_indented:
            return False
        # PuLP does not indent its lists of integers, but it writes their headers in full.
        is_in_list = self._section in ("integers", "binaries") and self._header_word not in _ABBREVIATIONS
        return not (is_in_list and word.lower() in _ABBREVIATIONS)

    def _begin(self, header: re.Match[str], indent: int) -> Token:
        if header.lastgroup == "unsupported":
            raise LineFault(f"The section {header[0]} is not supported. Only linear rows and objectives are read.")
        self._section = str(header.lastgroup)
        self._header_word = header[0].lower()
        self._header_indent = indent
        return Token("header", self._section, self.line)
