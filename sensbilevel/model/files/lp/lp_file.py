"""The reader of LP files, which names the line that is at fault.

The columns are in the order of their first appearance, and the rows in the file's order, as in the reader of COIN-OR
on which MibS is built. The readers of HiGHS and SCIP are not used; see docs/methods/architecture.md.
"""

import math
import re
import reprlib
from collections.abc import Iterable
from pathlib import Path

from sensbilevel.errors import ModelError
from sensbilevel.model.files.lp.lexer import Lexer, Token
from sensbilevel.model.files.mps.entries import Entries, MpsColumn, MpsRow, NamedProgram
from sensbilevel.model.files.mps.mps_file import MAX_COEFFICIENTS, MAX_NAMES, LineFault, check_count, number

_KINDS = {"<=": "L", "=<": "L", "<": "L", ">=": "G", "=>": "G", ">": "G", "=": "E", "==": "E"}
_MIRRORED = {"L": "G", "G": "L", "E": "E"}
_SIDES = {"L": ("upper",), "G": ("lower",), "E": ("lower", "upper")}
_INFINITIES = ("inf", "infinity")
_ENDS_OF_SECTION = ("header", "nothing")
_DIVIDED = re.compile(r"/[0-9.]+$")
_ONLY_LINEAR = "Only linear rows and objectives are read, with terms such as 2.5 x."
_HINTS = {
    "[": f"Quadratic terms are not supported. {_ONLY_LINEAR}",
    "^": _ONLY_LINEAR,
    "*": _ONLY_LINEAR,
    "/": _ONLY_LINEAR,
    "->": "Indicator constraints are not supported. Model them with a binary column and a linear row.",
    ",": "Write decimals with a point, and no separator of thousands.",
}


def read_lp(lines: Iterable[str], path: Path) -> NamedProgram:
    """Return the program in these lines. `path` serves for messages only."""
    reader = _Reader(lines)
    try:
        reader.read()
    except LineFault as fault:
        raise ModelError(f"{path}, line {reader.faulty_line or reader.lexer.line or 1}: {fault}") from None
    if not reader.columns:
        raise ModelError(f"{path} has no columns.")
    for column in reader.entries.columns:
        if column.lower is None and column.upper is not None and column.upper < 0:
            raise ModelError(
                f"{path}: the upper bound of {column.name!r} is negative, and in an LP file the lower one is 0 unless "
                f"it is given. Write -inf <= {column.name} <= {column.upper:g}."
            )
        column.lower = column.lower or 0.0  # With no bound at all, an MPS file's integer column would be binary.
    only_declared = [index for index in range(len(reader.columns)) if index not in reader.in_terms]
    return reader.entries.program()._replace(only_declared=only_declared)


class _Reader:
    """It checks a file's statements, and collects its `entries`. `columns` gives the index of each name."""

    def __init__(self, lines: Iterable[str]) -> None:
        self.columns: dict[str, int] = {}
        self.in_terms: set[int] = set()
        self.entries = Entries()
        self.lexer = Lexer(lines, self.columns)
        self.faulty_line = 0
        self._row_names: set[str] = set()
        self._binaries: list[MpsColumn] = []
        self._coefficient_count = 0

    def read(self) -> None:
        """Read the whole file."""
        lexer = self.lexer
        lexer.take()
        self._objective()
        statements = {
            "rows": self._row,
            "bounds": self._bound,
            "integers": self._integer,
            "binaries": self._binary,
            "semicontinuous": self._semicontinuous,
        }
        while lexer.next.text != "end":
            if lexer.next.kind == "nothing":
                raise LineFault("The file stops without End. It may be cut short; if it is not, add that line.")
            statement = statements[lexer.take().text]
            while lexer.next.kind not in _ENDS_OF_SECTION:
                statement()
        lexer.take()
        if lexer.next.kind != "nothing":
            raise LineFault("There is more after End. Remove it, or move End to the last line.")
        for column in self._binaries:
            column.lower = max(column.lower or 0.0, 0.0)
            column.upper = 1.0 if column.upper is None else min(column.upper, 1.0)

    def _fault(self, token: Token, message: str) -> LineFault:
        """Return an error at this token's line, which may be above the one that is being read."""
        self.faulty_line = token.line
        return LineFault(message)

    def _expected(self, what: str) -> LineFault:
        token = self.lexer.next
        found = {"header": "a new section", "nothing": "the end of the file"}.get(token.kind, reprlib.repr(token.text))
        return self._fault(token, f"Expected {what}, not {found}. {_HINTS.get(token.text, '')}".strip())

    def _objective(self) -> None:
        lexer = self.lexer
        if lexer.next.kind != "header" or lexer.next.text not in ("minimize", "maximize"):
            raise LineFault(
                "An LP file begins with Minimize or Maximize, and its comments with \\. The format is that of CPLEX; "
                "save a model of lp_solve or LINDO as MPS."
            )
        self.entries.sign = -1.0 if lexer.take().text == "maximize" else 1.0
        if lexer.next.kind == "label":
            lexer.take()
        costs, constant = self._sum()
        if lexer.next.kind not in _ENDS_OF_SECTION:
            raise self._expected("+, - or Subject To, after the one objective")
        for column, cost in costs.items():
            self.entries.columns[column].cost = cost
        self.entries.constant = constant + number(lexer.commented_constant, "The constant term")

    def _sum(self) -> tuple[dict[int, float], float]:
        """Read a linear expression, which may be empty. Return its coefficients by column, and its constant."""
        lexer = self.lexer
        terms: dict[int, float] = {}
        constant = 0.0
        is_first = True
        while lexer.next.kind == "sign" or (is_first and lexer.next.kind in ("number", "name")):
            is_first = False
            factor = self._sign()
            if lexer.next.kind == "number":
                factor *= number(lexer.next.text, "A coefficient", finite=False)
                token = lexer.take()
                if lexer.next.kind != "name":
                    constant += factor
                    continue
                if math.isinf(factor):
                    raise self._fault(token, f"The coefficient {token.text} counts as infinite. Scale the model.")
            elif not terms and lexer.next.text.lower() in _INFINITIES:
                lexer.take()
                constant += factor * math.inf
                continue
            check_count(self._coefficient_count, MAX_COEFFICIENTS, "coefficients")
            self._coefficient_count += 1
            column = self._column()
            self.in_terms.add(column)
            terms[column] = terms.get(column, 0.0) + factor
        if not math.isfinite(constant) and (terms or lexer.next.kind != "relation"):
            raise LineFault("A constant term is so large that it counts as infinite. Scale the model.")
        return terms, constant

    def _sign(self) -> float:
        sign = 1.0
        while self.lexer.next.kind == "sign":
            if self.lexer.take().text == "-":
                sign = -sign
        return sign

    def _column(self) -> int:
        """Read a column's name, and return its index. A new name makes a new column."""
        name = self.lexer.next.text
        if self.lexer.next.kind != "name" or name.lower() in (*_INFINITIES, "nan"):
            raise self._expected("the name of a column")
        if name not in self.columns:
            # The format allows these signs in a name, so arithmetic with them would make a new column.
            if name.count("(") != name.count(")") or name.startswith("(") or _DIVIDED.search(name):
                raise LineFault(f"{reprlib.repr(name)} would be the name of a column. {_ONLY_LINEAR}")
            if name.endswith((";", ",")):
                raise LineFault(f"{reprlib.repr(name)} would be the name of a column. Remove the {name[-1]!r}.")
            check_count(len(self.columns), MAX_NAMES, "columns")
            self.columns[name] = len(self.columns)
            self.entries.columns.append(MpsColumn(name, integer=False))
        self.lexer.take()
        return self.columns[name]

    def _relation(self, what: str = "<=, >= or =") -> str:
        if self.lexer.next.kind != "relation":
            raise self._expected(what)
        return _KINDS[self.lexer.take().text]

    def _is_at_limit(self) -> bool:
        token = self.lexer.next
        return token.kind in ("sign", "number") or token.text.lower() in _INFINITIES

    def _limit(self) -> tuple[float, Token]:
        """Read a right-hand side or a bound, which may be infinite. Return its value and its last token."""
        sign = self._sign()
        if not self._is_at_limit():
            raise self._expected("a number, since columns stand on the left")
        value = sign * number(self.lexer.next.text, "A limit", finite=False)
        return value, self.lexer.take()

    def _row(self) -> None:
        lexer = self.lexer
        first = lexer.next
        index = len(self.entries.rows)
        name = lexer.take().text if first.kind == "label" else f"cons{index}"
        if name in self._row_names:
            raise self._fault(first, f"The row {name!r} is declared twice. Give each its own name.")
        check_count(index, MAX_NAMES, "rows")
        self._row_names.add(name)

        has_left_side = lexer.next.kind != "relation"
        terms, constant = self._sum()
        kind = self._relation("+, -, <=, >= or =")
        comparisons = []
        if has_left_side and not terms:  # The row begins with a limit, as in 1 <= x + y <= 3.
            comparisons.append((_MIRRORED[kind], constant))
            terms, constant = self._sum()
            if lexer.next.kind == "relation":
                kind = self._relation()
                comparisons.append((kind, self._right_hand_side()))
        else:
            comparisons.append((kind, self._right_hand_side()))
        if len(comparisons) == 2 and {kind for kind, _ in comparisons} != {"L", "G"}:
            raise self._fault(first, f"The row {name!r} has two comparisons, which must both be <= or both be >=.")
        limits = {side: limit - constant for kind, limit in comparisons for side in _SIDES[kind]}
        lower = limits.get("lower", -math.inf)
        upper = limits.get("upper", math.inf)
        if not lower <= upper or lower == math.inf or upper == -math.inf:
            raise self._fault(first, f"No number lies within the limits of the row {name!r}. Correct them.")
        self.entries.rows.append(MpsRow(name, kind, limits=(lower, upper)))
        self.entries.coefficients += [(index, column, value) for column, value in terms.items() if value]

    def _right_hand_side(self) -> float:
        """Without the check of what follows, "x <= 3 y" would end at 3, and y would begin the next row."""
        value, last = self._limit()
        following = self.lexer.next
        if following.line == last.line and following.kind not in ("label", "nothing"):
            raise self._expected("the end of the line, since a right-hand side is one number")
        return value

    def _bound(self) -> None:
        lexer = self.lexer
        first = lexer.next
        comparisons = []
        if self._is_at_limit():
            value, _ = self._limit()
            comparisons.append((_MIRRORED[self._relation()], value))
        column = self.entries.columns[self._column()]
        if not comparisons and lexer.next.text.lower() == "free":
            lexer.take()
            if column.upper not in (None, math.inf):
                raise self._fault(first, f"{column.name!r} has an upper bound, and is then called free. Keep one.")
            comparisons.append(("G", -math.inf))
        elif not comparisons or lexer.next.kind == "relation":
            kind = self._relation("<=, >=, = or free, since a bound is on one column")
            value, last = self._limit()
            comparisons.append((kind, value))
            if lexer.next.line == last.line and lexer.next.kind in ("sign", "relation", "other"):
                raise self._expected("the end of the line, since a bound is one number")
        for kind, value in comparisons:
            for side in _SIDES[kind]:
                if getattr(column, side) not in (None, value):
                    raise self._fault(first, f"The {side} bound of {column.name!r} is given twice. Keep one.")
                if math.isinf(value) and (value > 0) == (side == "lower"):
                    raise self._fault(first, f"The {side} bound of {column.name!r} is {value}, which no number meets.")
                setattr(column, side, value)

    def _integer(self) -> None:
        self.entries.columns[self._column()].integer = True

    def _binary(self) -> None:
        column = self.entries.columns[self._column()]
        column.integer = True
        self._binaries.append(column)

    def _semicontinuous(self) -> None:
        """HiGHS writes the header of this section even if it is empty."""
        raise LineFault("A semi-continuous column is not supported. Model it with a binary column.")
