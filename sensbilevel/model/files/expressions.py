"""The expression language of .toml model files.

The grammar below is the whole whitelist: no text reaches Python's compiler. Sums and products are read in a loop, so
their length costs linear time and no stack.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NoReturn

import casadi as ca

from sensbilevel.errors import ModelError, suggestion
from sensbilevel.model.comparisons import NEVER, STRICT, Rows, row_note, stack_sides
from sensbilevel.model.files.tokens import Token, plain, tokenize

MAX_NESTING = 200  # The parser recurses for each bracket, and must stay within Python's limit.
MAX_EXPONENT = 10_000
MAX_OPERATIONS = 5_000_000  # scalar operations in one file, counting each entry of a vector

_UNARY = ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erf")
# Each function with the least and the most arguments that it takes.
_FUNCTIONS: dict[str, tuple[Callable[..., ca.SX], int, float]] = {
    **{name: (getattr(ca, name), 1, 1) for name in _UNARY},
    "ln": (ca.log, 1, 1),
    "abs": (ca.fabs, 1, 1),
    "sum": (lambda v: ca.sum1(ca.vec(v)), 1, 1),
    "prod": (lambda v: reduce(operator.mul, ca.vertsplit(ca.vec(v))), 1, 1),
    "sumsqr": (ca.sumsqr, 1, 1),
    "transpose": (ca.transpose, 1, 1),
    "dot": (lambda a, b: ca.sum1(ca.vec(a * b)), 2, 2),
    "min": (lambda *v: reduce(ca.fmin, v) if v[1:] else ca.mmin(v[0]), 1, math.inf),
    "max": (lambda *v: reduce(ca.fmax, v) if v[1:] else ca.mmax(v[0]), 1, math.inf),
}
_CONSTANTS = {"pi": math.pi, "π": math.pi}
_SUM, _PRODUCT, _POWER = range(1, 4)  # The precedence of the operators, the loosest first.
# SX.binary skips the overload search of the Python operators, which would be most of the time to read a file.
_BINARY: dict[str, tuple[int, Callable[[Any, Any], ca.SX]]] = {
    "+": (_SUM, partial(ca.SX.binary, ca.OP_ADD)),
    "-": (_SUM, partial(ca.SX.binary, ca.OP_SUB)),
    "*": (_PRODUCT, partial(ca.SX.binary, ca.OP_MUL)),
    "/": (_PRODUCT, partial(ca.SX.binary, ca.OP_DIV)),
    "@": (_PRODUCT, ca.mtimes),
    "^": (_POWER, operator.pow),
}
_COMPARISONS = ("<=", ">=", "==", "<", ">", "!=")


class Reader:
    """Reads the expressions of one file. A fault raises a ModelError that quotes the expression."""

    def __init__(self) -> None:
        self._names: dict[str, ca.SX] = {}
        self._operations = 0
        self._begin("")
        # Names that exist but cannot be used yet, each with the reason.
        self.withheld: dict[str, str] = {}
        self.owner = ""  # the follower or the for_all whose variables need no prefix
        # Gives the shadow price of the constraint of that name.
        self.price: Callable[[str], ca.SX] = _no_price

    def define(self, name: str, value: ca.SX) -> None:
        """Let later expressions use `name`."""
        if plain(name) in self._names:
            raise ModelError(f"The name {name!r} is declared twice. Give each quantity its own name.")
        self._names[plain(name)] = value

    def expression(self, text: str) -> ca.SX:
        """The value of an expression with no comparison in it."""
        self._begin(text)
        value = self._binary(_SUM)
        if self._token.text in _COMPARISONS:
            self._fail("a comparison belongs in subject_to. Give only the expression here.")
        self._expect("")
        return value

    def constraint(self, text: str) -> list[Rows]:
        """The rows of a comparison, or of a chain such as 0 <= y <= x."""
        self._begin(text)
        sides = [self._binary(_SUM)]
        signs = []
        while self._token.text in _COMPARISONS:
            if self._token.text == "!=":
                self._fail("the solver cannot enforce !=. Use <=, >= or ==.")
            if self._token.text in ("<", ">"):
                self._fail(f"this {STRICT}")
            signs.append(self._take().text)
            sides.append(self._binary(_SUM))
        self._expect("")
        if not signs:
            self._fail("a constraint needs <=, >= or ==, as in y - x <= 0.")
        if len(set(signs)) > 1:
            self._fail("a chain must use one sign throughout, as in 0 <= y <= x. Write separate constraints.")
        rows = []
        for left, right in pairwise(sides):
            if signs[0] == ">=":
                left, right = right, left
            difference = self._apply(operator.sub, left, right)
            equality = signs[0] == "=="
            for row, entry in enumerate(ca.DM(difference).full().ravel("F") if difference.is_constant() else ()):
                if entry > 0 or (equality and entry < 0):
                    self._fail(f"this{row_note(row, difference.shape)} {NEVER}")
            rows += [] if difference.is_constant() else [stack_sides(left, right, equality)]
        return rows

    def stack(self, entries: list[ca.SX]) -> ca.SX:
        """One vector of all the entries."""
        self._spend(sum(entry.numel() for entry in entries))
        return ca.vertcat(*map(ca.vec, entries))

    def _begin(self, text: str) -> None:
        self._text = plain(text)
        self._tokens = tokenize(self._text)
        self._depth = 0
        self._before, self._token, self._after = Token("end", "", 0), next(self._tokens), next(self._tokens)

    def _take(self) -> Token:
        self._before, self._token, self._after = self._token, self._after, next(self._tokens)
        return self._before

    def _binary(self, least: int) -> ca.SX:
        """Operands joined by operators of precedence `least` or higher."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            self._fail(f"the nesting is deeper than the limit of {MAX_NESTING}. Name inner parts under [definitions].")
        value = self._operand()
        while (sign := self._token.text) in _BINARY and _BINARY[sign][0] >= least:
            self._take()
            precedence, function = _BINARY[sign]
            right = self._binary(min(precedence + 1, _POWER))  # powers group from the right
            if sign == "^" and right.is_constant() and _largest(right) > MAX_EXPONENT:
                self._fail(f"a constant power is larger than the limit of {MAX_EXPONENT:,}. Use exp(b*log(a)) for a^b.")
            value = self._product(value, right) if sign == "@" else self._apply(function, value, right)
        self._depth -= 1
        return value

    def _operand(self) -> ca.SX:
        token = self._token
        if token.text in ("+", "-"):
            self._take()
            value = self._binary(_POWER)  # -x^2 is -(x^2)
            return self._apply(operator.neg, value) if token.text == "-" else value
        if token.kind not in ("number", "name") and token.text not in ("(", "["):
            found = repr(token.text) if token.text else "the end"
            self._fail(f"expected a number, a name or a bracket, but found {found}.")
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                self._fail("the number is too large to hold. Rescale the model's units.")
            return ca.SX(float(self._take().text))
        if token.text == "shadow_price" and self._after.text == "(":
            value = self._shadow_price()
        elif token.kind == "name" and self._after.text == "(":
            function, fewest, most = self._function()
            arguments = self._items(")")
            if not fewest <= len(arguments) <= most:
                self._fail(f"{token.text} takes {fewest} argument{'s' * (fewest > 1)}, not {len(arguments)}.")
            value = self._apply(function, *arguments)
        elif token.kind == "name":
            value = self._named()
        elif self._take().text == "(":
            value = self._binary(_SUM)
            self._expect(")")
        else:
            value = self.stack(self._items("]"))
        while self._token.text == "[":
            value = self._indexed(value)
        return value

    def _shadow_price(self) -> ca.SX:
        """A constraint's name may be any text, so it is read up to the closing bracket."""
        self._take()
        first = self._take().at + 1
        depth = 1
        while depth and self._token.kind != "end":
            depth += {"(": 1, ")": -1}.get(self._take().text, 0)
        if depth:
            self._expect(")")
        try:
            return self.price(self._text[first : self._before.at].strip().strip("'\""))
        except ModelError as error:
            self._fail(str(error))

    def _named(self) -> ca.SX:
        name = self._token.text
        if name not in self._names and f"{self.owner}.{name}" in self._names:
            return self._names[f"{self.owner}.{self._take().text}"]
        if name in self._names:
            return self._names[self._take().text]
        if name in self.withheld:
            self._fail(f"{name!r} {self.withheld[name]}")
        if name in _CONSTANTS:
            return ca.SX(_CONSTANTS[self._take().text])
        if name in _FUNCTIONS:
            self._fail(f"{name} is a function: write {name}(...).")
        if name.lower() in ("inf", "infinity", "nan"):
            self._fail(f"{name} cannot be part of an expression. Leave out a side that is open.")
        if owned := [one for one in self._names if one.endswith(f".{name}")]:
            self._fail(f"several followers or for_alls have a variable {name!r}. Say whose: {' or '.join(owned)}.")
        if "." in name and not any(one.startswith(name.partition(".")[0] + ".") for one in self._names):
            self._fail(f"unexpected '.' in {name[:80]!r}. It belongs only after the name of a follower or a for_all.")
        if name == "e":
            self._fail("unknown name 'e'. Write exp(x) for e^x.")
        stem = name.rstrip("0123456789").rstrip("_")
        if stem in self._names and self._names[stem].numel() > 1:
            self._fail(f"unknown name {name[:80]!r}. The entries of {stem} are {stem}[0], {stem}[1] and so on.")
        for cut in range(1, min(len(name), 40)):
            if name[:cut] in self._names and name[cut:] in self._names:
                self._fail(f"unknown name {name!r}. Did you mean {name[:cut]}*{name[cut:]}?")
        hint = suggestion(name, self._names) or "Declare it under variables, [parameters] or [definitions]."
        self._fail(f"unknown name {name[:80]!r}. {hint}")

    def _function(self) -> tuple[Callable[..., ca.SX], int, float]:
        name = self._token.text
        if name not in _FUNCTIONS:
            if name in self._names or name in _CONSTANTS:
                self._fail(f"{name} is not a function. Write {name}*(...) for a product, or {name}[0] for an entry.")
            self._fail(f"unknown function {name[:80]!r}. {suggestion(name, _FUNCTIONS) or _ALL_FUNCTIONS}")
        self._take()
        self._take()
        return _FUNCTIONS[name]

    def _items(self, closing: str) -> list[ca.SX]:
        items = [self._binary(_SUM)]
        while self._token.text == ",":
            self._take()
            items.append(self._binary(_SUM))
        self._expect(closing)
        return items

    def _indexed(self, value: ca.SX) -> ca.SX:
        self._take()
        rows = self._selection(value.size1())
        if self._token.text == ",":
            self._take()
            value = value[rows, self._selection(value.size2())]
        elif value.is_column():
            value = value[rows.start if rows.stop - rows.start == 1 else rows]
        else:
            value = ca.vec(value[rows, :]) if rows.stop - rows.start == 1 else value[rows, :]
        self._expect("]")
        self._spend(value.numel())
        return value

    def _selection(self, size: int) -> slice:
        """An index or a range first:after, as in Python, but never beyond the ends."""
        first = self._integer()
        after = None
        if ranged := self._token.text == ":":
            self._take()
            after = self._integer()
        elif first is None:
            self._fail("an index must be a whole number, as in x[0], or a range, as in x[1:3].")
        start = (first or 0) + size * ((first or 0) < 0)
        if not ranged:
            stop = start + 1
        elif after is None:
            stop = size
        else:
            stop = after + size if after < 0 else after
        if not 0 <= start < stop <= size:
            self._fail(f"the index is out of range. Entries count from 0, so here they run from 0 to {size - 1}.")
        return slice(start, stop)

    def _integer(self) -> int | None:
        negative = self._token.text == "-"
        token = self._after if negative else self._token
        if token.kind != "number" or not token.text.isdigit() or len(token.text) > 18:
            return None
        for _ in range(1 + negative):
            self._take()
        return -int(token.text) if negative else int(token.text)

    def _product(self, left: ca.SX, right: ca.SX) -> ca.SX:
        if left.is_column() and left.size1() == right.size1():  # a vector on the left acts as a row, as in NumPy
            left = left.T
        if left.size2() != right.size1():
            self._fail(f"the sizes do not fit for @: {_size(left)} and {_size(right)}. Use * for a plain product.")
        self._spend(left.numel() * right.size2())
        product = ca.mtimes(left, right)
        return product.T if product.is_row() else product

    def _apply(self, function: Callable[..., ca.SX], *operands: ca.SX) -> ca.SX:
        """An operation that takes operands of one size, or scalars."""
        wide = [operand for operand in operands if not operand.is_scalar()]
        for other in wide[1:]:
            if other.shape != wide[0].shape:
                self._fail(f"the sizes do not match: {_size(wide[0])} and {_size(other)}.")
        self._spend(wide[0].numel() * max(1, len(operands) - 1) if wide else 1)
        value = function(*operands)
        if value.is_constant() and not value.is_regular():
            self._fail("a constant part is infinite or undefined. Look for a division by zero or an overflow.")
        return value

    def _spend(self, operations: int) -> None:
        self._operations += operations
        if self._operations > MAX_OPERATIONS:
            self._fail(f"the file needs more than the limit of {MAX_OPERATIONS:,} operations. Build it in Python.")

    def _expect(self, closing: str) -> None:
        """Take the bracket `closing`, or check for the end if that is empty."""
        token = self._token
        before = self._before
        if token.text == closing:
            self._take()
        elif token.kind == "number" == before.kind:
            self._fail("two numbers follow each other. Write a number without spaces, or put an operator between them.")
        elif token.kind in ("number", "name") or token.text == "(":
            if token.text in ("and", "or", "if", "for", "in"):
                self._fail(f"{token.text!r} is not part of the language. List each constraint on its own.")
            product = f"{'(...)' if before.text == ')' else before.text}*{'(...)' if token.text == '(' else token.text}"
            self._fail(f"an operator is missing. For a product, write {product}.")
        elif token.text == ",":
            self._fail("unexpected comma. Write decimals with a point (0.5), and each constraint in its own quotes.")
        elif token.kind == "end":
            self._fail(f"a bracket is not closed. Add the missing {closing!r}.")
        else:
            self._fail(f"unexpected {token.text!r}. Expressions hold numbers, names, + - * / ^ @ and brackets.")

    def _fail(self, reason: str) -> NoReturn:
        at = self._token.at
        start, stop = (0, 120) if len(self._text) <= 120 else (max(0, at - 50), at + 30)
        quoted = "..." * (start > 0) + " ".join(self._text[start:stop].split()) + "..." * (stop < len(self._text))
        raise ModelError(f"in {quoted!r}, {reason}")


_ALL_FUNCTIONS = f"The functions are {', '.join(_FUNCTIONS)}."


def _no_price(name: str) -> ca.SX:
    raise ModelError("a shadow price cannot be used here, but only in the leader's objective and constraints.")


def _largest(constant: ca.SX) -> float:
    return abs(float(constant if constant.is_scalar() else ca.norm_inf(constant)))


def _size(value: ca.SX) -> str:
    return f"{value.size1()} entries" if value.is_column() else f"a {value.size1()}-by-{value.size2()} matrix"
