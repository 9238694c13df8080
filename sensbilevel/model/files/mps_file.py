"""A mixed-integer linear program from an MPS file.

HiGHS reads it, but from a screened copy. Given the file itself it names no line for a fault, and passes over others
in silence: a right-hand side of an unknown row, a bound of an unknown column, a coefficient given twice.
"""

import math
import re
import reprlib
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sensbilevel.errors import ModelError, suggestion
from sensbilevel.model.numbers import OPEN
from sensbilevel.numerics.arrays import Array

MAX_NAMES = 200_000  # of rows, and of columns
MAX_COEFFICIENTS = 1_000_000  # each becomes two nodes of an expression graph
DROPPED = 1e-12  # HiGHS drops coefficients up to this size, however it is set

_SECTIONS = ("NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
_EXTENSIONS = {"QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS"}
_EXTENSIONS |= {"OBJNAME", "LAZYCONS", "USERCUTS", "PWLOBJ"}
# The sides that each type of bound sets.
_SIDES: dict[str, tuple[str, ...]] = dict.fromkeys(("FX", "FR", "BV"), ("lower", "upper"))
_SIDES |= dict.fromkeys(("LO", "LI", "MI"), ("lower",)) | dict.fromkeys(("UP", "UI", "PL"), ("upper",))
_VALUED = ("LO", "LI", "UP", "UI", "FX")
_MOST_FIELDS = 5
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class LinearProgram:
    """Minimise cost'z + offset within the bounds on z and on matrix z. Rows and columns are in the file's order."""

    columns: Sequence[str]
    rows: Sequence[str]
    cost: Array
    offset: float
    matrix: Any  # a SciPy array in CSR form
    bounds: tuple[Array, Array]
    row_bounds: tuple[Array, Array]
    integer: Array


class LineFault(Exception):
    """What is wrong with the line that is being read."""


def number(word: str, what: str, *, finite: bool = True) -> float:
    """The value of `word`, which may have Fortran's D for an exponent."""
    if not _NUMBER.fullmatch(word):
        hint = " Write decimals with a point, and no separator of thousands." * ("," in word)
        raise LineFault(f"{what} must be a number, not {reprlib.repr(word)}.{hint}")
    value = float(word.lower().replace("d", "e"))
    if abs(value) < OPEN:
        return value
    if finite:
        raise LineFault(f"{what} is {reprlib.repr(word)}, but {OPEN:g} and more counts as infinite. Scale the model.")
    return math.copysign(math.inf, value)


def place_of(name: str, known: Mapping[str, int], noun: str) -> int:
    """The index of a row or column."""
    if name not in known:
        raise LineFault(f"No {noun} is named {reprlib.repr(name)}. {suggestion(name, known)}".strip())
    return known[name]


def read_mps(lines: Iterable[str], path: Path) -> LinearProgram:
    """The program in these lines. `path` is for messages."""
    screen, count = _Screen(), 0
    for count, line in enumerate(lines, 1):
        try:
            screen.take(line)
        except LineFault as fault:
            raise ModelError(f"{path}, line {count}: {fault}") from None
    if screen.section != "ENDATA":
        raise ModelError(f"{path} ends at line {count} without ENDATA. It is cut short, or is not an MPS file.")
    if not screen.columns:
        raise ModelError(f"{path} has no columns.")
    return _read_with_highs(screen, path)


class _Screen:
    """Checks line by line, and keeps a plain copy in which rows and columns are named by their indices."""

    # In `rows`: the first N row, and the later ones, which are dropped.
    OBJECTIVE, FREE = -1, -2

    def __init__(self) -> None:
        self.section = ""
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.copy = {"ROWS": [" N r-1"], "COLUMNS": [], "RHS": [], "RANGES": [], "BOUNDS": []}
        self.tiny: list[tuple[float, int, int]] = []
        self.negative: set[int] = set()  # columns whose lower bound is open because their upper one is negative
        self._given: set[tuple[str, str]] = set()
        self._sets: dict[str, str] = {}
        self._in_column: set[str] = set()
        self._has_objective = self._marked = False
        self._coefficients = 0

    def take(self, line: str) -> None:
        words = line.split(maxsplit=_MOST_FIELDS)
        if not words or line.startswith("*") or (words[0] == "*" and "*" not in self.columns):
            return
        key = words[0].upper()
        if self.section == "ENDATA":
            raise LineFault("There is more after ENDATA. Remove it, or move ENDATA to the end.")
        # Free MPS does not require that data are indented, nor that headers are not.
        if (key in _SECTIONS and not words[1:]) or (key in _SECTIONS[:2] and not self.rows):
            self._begin(key)
            if key == "OBJSENSE" and words[1:]:
                self._sense(words[1:])
        elif key in _EXTENSIONS and (not words[1:] or not (line[0].isspace() or words[2:])):
            raise LineFault(f"The section {key} is not supported. Only linear rows and objectives are read.")
        elif self.section == "OBJSENSE":
            self._sense(words)
        elif self.section in ("", "NAME") or not (words[1:] or line[0].isspace()):
            raise LineFault(f"Expected a section, not {reprlib.repr(words[0])}. {suggestion(key, _SECTIONS)}")
        else:
            reader = {"ROWS": self._row, "COLUMNS": self._column, "BOUNDS": self._bound}.get(self.section, self._side)
            reader(words)

    def _begin(self, section: str) -> None:
        self._once("section", section, f"The section {section}")
        if self._marked:  # some writers leave out the last INTEND
            self._marker("INTEND")
        self.section = section

    def _once(self, kind: str, name: str, what: str) -> None:
        if (kind, name) in self._given:
            raise LineFault(f"{what} is given twice. Keep one.")
        self._given.add((kind, name))

    def _fields(self, words: Sequence[str], counts: Sequence[int], form: str) -> None:
        if len(words) not in counts:
            raise LineFault(f"A line of {self.section} holds {form}, separated by blanks. A name cannot hold a blank.")

    def _one_set(self, name: str) -> None:
        if self._sets.setdefault(self.section, name) != name:
            first = self._sets[self.section]
            raise LineFault(f"{self.section} has a second set, {reprlib.repr(name)}, beside {first!r}. Keep one.")

    def _sense(self, words: Sequence[str]) -> None:
        sense = " ".join(words).upper()
        if sense in ("MAX", "MAXIMIZE", "MAXIMISE"):
            raise LineFault(
                "OBJSENSE asks for a maximum, but in this format the leader minimises, and MibS does so whatever "
                "OBJSENSE says. Remove OBJSENSE; to maximise, also negate the objective's coefficients."
            )
        if sense not in ("MIN", "MINIMIZE", "MINIMISE"):
            raise LineFault(f"OBJSENSE must be MIN, not {reprlib.repr(sense)}.")

    def _row(self, words: Sequence[str]) -> None:
        self._fields(words, (2,), "a type and a name")
        kind, name = words[0].upper(), words[1]
        if kind not in ("N", "L", "G", "E"):
            raise LineFault(f"The type of a row is N, L, G or E, not {reprlib.repr(words[0])}.")
        if name in self.rows:
            raise LineFault(f"The row {name!r} is declared twice. Give each its own name.")
        _within(len(self.rows), MAX_NAMES, "rows")
        if kind == "N":
            self.rows[name], self._has_objective = self.FREE if self._has_objective else self.OBJECTIVE, True
        else:
            self.rows[name] = len(self.copy["ROWS"]) - 1
            self.copy["ROWS"].append(f" {kind} r{self.rows[name]}")

    def _marker(self, kind: str) -> None:
        expected = "INTEND" if self._marked else "INTORG"
        if kind != expected:
            raise LineFault(f"Expected the marker '{expected}', not {reprlib.repr(kind)}.")
        self._marked = not self._marked
        self.copy["COLUMNS"].append(f" m 'MARKER' '{kind}'")

    def _column(self, words: Sequence[str]) -> None:
        self._fields(words, (3, 5), "a column, then one or two pairs of a row and a number")
        if words[1].strip("'\"") == "MARKER" and words[1] not in self.rows:
            self._marker(words[2].strip("'\""))
            return
        name, copy = words[0], self.copy["COLUMNS"]
        if new := name not in self.columns:
            _within(len(self.columns), MAX_NAMES, "columns")
            self.columns[name], self._in_column = len(self.columns), set()
        column, before = self.columns[name], len(copy)
        if not new and (column < len(self.columns) - 1 or copy[-1].startswith(" m")):
            raise LineFault(f"The column {name!r} appears again after others. Keep each column's lines together.")
        for key, word in zip(words[1::2], words[2::2]):
            row, value = place_of(key, self.rows, "row"), number(word, "A coefficient")
            if key in self._in_column:
                raise LineFault(f"The coefficient of {name!r} in the row {key!r} is given twice. Keep one.")
            _within(self._coefficients, MAX_COEFFICIENTS, "coefficients")
            self._in_column.add(key)
            self._coefficients += 1
            if row >= 0 and abs(value) <= DROPPED:
                self.tiny.append((value, row, column))
            elif row != self.FREE:
                copy.append(f" c{column} r{row} {value!r}")
        if new and len(copy) == before:  # so that the column exists all the same
            copy.append(f" c{column} r-1 0")

    def _side(self, words: Sequence[str]) -> None:
        self._fields(words, (2, 3, 4, 5), "a set's name, then one or two pairs of a row and a number")
        if named := len(words) % 2:
            self._one_set(words[0])
        for key, word in zip(words[named::2], words[named + 1 :: 2]):
            row, what = place_of(key, self.rows, "row"), f"The entry in {self.section} of the row {key!r}"
            self._once(self.section, key, what)
            kind = self.copy["ROWS"][row + 1][1] if row >= 0 else "N"
            value = number(word, what, finite=False)
            if self.section == "RHS" and value != {"L": math.inf, "G": -math.inf}.get(kind):
                number(word, what)  # only an open side can be infinite
            if row >= 0 or (row == self.OBJECTIVE and self.section == "RHS"):
                self.copy[self.section].append(f" s r{row} {value!r}")

    def _bound(self, words: Sequence[str]) -> None:
        kind = words[0].upper()
        if kind in ("SC", "SI"):
            raise LineFault(f"A semi-continuous bound ({kind}) is not supported. Model it with a binary column.")
        if kind not in _SIDES:
            raise LineFault(f"Unknown type of bound {reprlib.repr(words[0])}. {suggestion('', _SIDES)}")
        valued = kind in _VALUED
        self._fields(
            words, (3, 4) if valued else (2, 3, 4), f"a type, a set's name, a column{' and a number' * valued}"
        )
        # The set's name may be left out, and a type that needs no number may have one.
        short = len(words) == 3 and words[1] in self.columns and words[2] not in self.columns
        if named := len(words) == 4 or (len(words) == 3 and not short and (not valued or words[2] in self.columns)):
            self._one_set(words[1])
        name = words[1 + named]
        column = place_of(name, self.columns, "column")
        if valued and not words[2 + named :]:
            raise LineFault(f"The bound {kind} of {name!r} has no number.")
        value = number(words[-1], f"The bound of {name!r}", finite=kind == "FX") if valued else 0.0
        for side in _SIDES[kind]:
            self._once(side, name, f"The {side} bound of {name!r}")
            if math.isinf(value) and (value > 0) == (side == "lower"):
                raise LineFault(f"The {side} bound of {name!r} is {value}, which no number meets.")
        if ("lower", name) in self._given:
            self.negative.discard(column)
        elif value < 0:
            self.negative.add(column)
        self.copy["BOUNDS"].append(f" {kind} s c{column}" + f" {value!r}" * valued)


def _within(count: int, limit: int, noun: str) -> None:
    if count >= limit:
        raise LineFault(f"There are more {noun} than the limit of {limit:,}.")


def _read_with_highs(screen: _Screen, path: Path) -> LinearProgram:
    import highspy
    import scipy.sparse as sp

    highs = highspy.Highs()
    for option, value in (("output_flag", False), ("small_matrix_value", DROPPED), ("large_matrix_value", math.inf)):
        highs.setOptionValue(option, value)
    lines = ["NAME copy", *(line for section, own in screen.copy.items() for line in (section, *own)), "ENDATA\n"]
    try:
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, "copy.mps")).write_text("\n".join(lines), encoding="ascii")
            status = highs.readModel(str(copy))
    except OSError as error:
        raise ModelError(f"{path} is read through a temporary file, which failed: {error}. Set TMPDIR.") from None
    lp, rows = highs.getLp(), [name for name, row in screen.rows.items() if row >= 0]
    shape = len(rows), len(screen.columns)
    if status == highspy.HighsStatus.kError or (lp.num_row_, lp.num_col_) != shape:
        raise ModelError(f"{path}: HiGHS cannot read this program. Look for an infinite right-hand side with a range.")
    matrix = sp.csc_array((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), shape, dtype=float)
    if screen.tiny:
        values, *places = zip(*screen.tiny)
        matrix = matrix + sp.csc_array((values, places), shape)
    lower = np.array(lp.col_lower_)
    lower[list(screen.negative)] = -np.inf  # HiGHS leaves it at 0, above the upper bound
    integer = [kind == highspy.HighsVarType.kInteger for kind in lp.integrality_]
    return LinearProgram(
        list(screen.columns),
        rows,
        np.array(lp.col_cost_),
        lp.offset_,
        matrix.tocsr(),
        (lower, np.array(lp.col_upper_)),
        (np.array(lp.row_lower_), np.array(lp.row_upper_)),
        np.array(integer or [False] * shape[1]),
    )
