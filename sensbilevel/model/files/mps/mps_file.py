"""The reader of MPS files, which checks each line and names the one that is at fault.

HiGHS's reader is not used. It passes over faults in silence, such as a right-hand side of an unknown row, and some of
its versions cut off the decimals if the process's locale has a decimal comma.
"""

import math
import re
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from sensbilevel.errors import ModelError, suggestion
from sensbilevel.model.files.mps.entries import Entries, MpsColumn, MpsRow, NamedProgram
from sensbilevel.model.numbers import OPEN

MAX_NAMES = 200_000  # Of rows, and of columns. Each costs several Python objects.
MAX_COEFFICIENTS = 1_000_000  # Each is held as a Python tuple until the whole file is read.

_SECTIONS = ("NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
_EXTENSIONS = {"QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS"}
_EXTENSIONS |= {"OBJNAME", "LAZYCONS", "USERCUTS", "PWLOBJ"}
# The bounds that each type sets. None stands for the number in the line.
_BOUND_TYPES: dict[str, dict[str, float | None]] = {
    "FX": {"lower": None, "upper": None},
    "FR": {"lower": -math.inf, "upper": math.inf},
    "BV": {"lower": 0.0, "upper": 1.0},
    "LO": {"lower": None},
    "LI": {"lower": None},
    "MI": {"lower": -math.inf},
    "UP": {"upper": None},
    "UI": {"upper": None},
    "PL": {"upper": math.inf},
}
_INTEGER_BOUND_TYPES = ("BV", "LI", "UI")
_MOST_FIELDS = 5  # The longest line has a name, and two pairs of a row and a number.
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_SIGNS = dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE"), 1.0) | dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE"), -1.0)
# PuLP leaves the objective as it is, and by default states its sense in this comment alone.
_SENSE_COMMENT = re.compile(rf"\*\s*SENSE\s*:\s*({'|'.join(_SIGNS)})", re.IGNORECASE)
# GLPK's writer puts this comment above NAME.
_GLPK_COMMENT = re.compile(r"\*\s+Format:\s+(Free|Fixed) MPS")
# How many fields of a line come before the first in which a $ may begin a comment.
_FIELDS_BEFORE_COMMENT = {"ROWS": 2, "COLUMNS": 3, "RHS": 2, "RANGES": 2, "BOUNDS": 3}


class LineFault(Exception):
    """What is wrong with the line that is being read."""


def number(word: str, what: str, *, finite: bool = True) -> float:
    """Return the value of `word`, which may have Fortran's D for an exponent."""
    if not _NUMBER.fullmatch(word):
        hint = " Write decimals with a point, and no separator of thousands." if "," in word else ""
        raise LineFault(f"{what} must be a number, not {reprlib.repr(word)}.{hint}")
    value = float(word.lower().replace("d", "e"))
    if abs(value) < OPEN:
        return value
    if finite:
        raise LineFault(f"{what} is {reprlib.repr(word)}, but {OPEN:g} and more counts as infinite. Scale the model.")
    return math.copysign(math.inf, value)


def place_of(name: str, known: Mapping[str, int], noun: str) -> int:
    """Return the index of the row or column with this name."""
    if name not in known:
        raise LineFault(f"No {noun} is named {reprlib.repr(name)}. {suggestion(name, known)}".strip())
    return known[name]


def read_mps(lines: Iterable[str], path: Path) -> NamedProgram:
    """Return the program in these lines. `path` serves for messages only."""
    reader = _Reader()
    count = 0
    for count, line in enumerate(lines, 1):
        try:
            reader.take(line)
        except LineFault as fault:
            raise ModelError(f"{path}, line {count}: {fault}") from None
    if reader.section != "ENDATA":
        raise ModelError(f"{path} ends at line {count} without ENDATA. It is cut short, or is not an MPS file.")
    if not reader.columns:
        raise ModelError(f"{path} has no columns.")
    try:
        return reader.entries.program()
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


class _Reader:
    """It checks a file line by line, and collects its `entries`. `rows` and `columns` give the index of each name."""

    OBJECTIVE = -1  # In `rows`, this stands for the first N row,
    FREE = -2  # and this for the later ones, which are dropped.

    def __init__(self) -> None:
        self.section = ""
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.entries = Entries()
        self._given: set[tuple[str, str]] = set()
        self._set_names: dict[str, str] = {}
        self._current_column: str | None = None
        self._rows_of_column: set[str] = set()
        self._has_objective = False
        self._has_dollar_row = False
        self._in_integer_block = False
        self._written_by_glpk = False
        self._sense_statement = ""
        self._coefficient_count = 0

    def take(self, line: str) -> None:
        """Read one line, which is a comment, the header of a section, or data of the present section."""
        words = line.split(maxsplit=_MOST_FIELDS)
        if line.startswith("*") or (words[:1] == ["*"] and "*" not in self.columns):
            self._comment(line.strip())
            return
        if "$" in line:
            words = self._before_dollar_comment(words)
        if not words:
            return
        key = words[0].upper()
        if self.section == "ENDATA":
            raise LineFault("There is more after ENDATA. Remove it, or move ENDATA to the end.")
        # Free MPS does not require that data are indented, nor that headers are not.
        stands_alone = len(words) == 1
        is_indented = line[0].isspace()
        if (key in _SECTIONS and stands_alone) or (key in ("NAME", "OBJSENSE") and not self.rows):
            self._begin(key)
            if key == "OBJSENSE" and not stands_alone:
                self._objsense(words[1:])
        elif key in _EXTENSIONS and (stands_alone or (len(words) == 2 and not is_indented)):
            raise LineFault(f"The section {key} is not supported. Only linear rows and objectives are read.")
        elif self.section == "OBJSENSE":
            self._objsense(words)
        elif self.section in ("", "NAME") or (stands_alone and not is_indented):
            raise LineFault(f"Expected a section, not {reprlib.repr(words[0])}. {suggestion(key, _SECTIONS)}")
        elif self.section == "ROWS":
            self._row(words)
        elif self.section == "COLUMNS":
            self._column(words)
        elif self.section == "BOUNDS":
            self._bound(words)
        else:
            self._rhs_or_range(words)

    def _comment(self, text: str) -> None:
        """Take from a comment what PuLP and GLPK state nowhere else."""
        sense = _SENSE_COMMENT.fullmatch(text)
        if sense:
            self._set_sense(sense[1].upper(), f"the comment {text}")
        elif not self.section and _GLPK_COMMENT.fullmatch(text):
            self._written_by_glpk = True

    def _before_dollar_comment(self, words: list[str]) -> list[str]:
        """Return the fields before a comment such as GLPK's "$ empty column". A name may begin with $ too."""
        if words[0].startswith("$"):
            may_begin_with_name = self.section in ("COLUMNS", "RHS", "RANGES")
            names_a_row = any(word in self.rows for word in words[:2])
            if not may_begin_with_name or (words[0] == "$" and not names_a_row):
                return []
        for place, word in enumerate(words[1:], 1):
            if not word.startswith("$") or word in self.rows or word in self.columns:
                continue
            if self.section == "ROWS" and place == 1 and len(words[0]) == 1:  # It names a new row.
                continue
            # Where rows have such names, an unknown one is more likely misspelt than a comment.
            may_be_name = self._has_dollar_row or place < _FIELDS_BEFORE_COMMENT.get(self.section, 1)
            if word == "$" or not may_be_name:
                return words[:place]
        return words

    def _begin(self, section: str) -> None:
        self._note_once("section", section, f"The section {section}")
        if self._in_integer_block:  # Some writers leave out the last INTEND.
            self._marker("INTEND")
        self.section = section

    def _note_once(self, kind: str, name: str, what: str) -> None:
        """Record that something has been given, and refuse it if it was given before."""
        if (kind, name) in self._given:
            raise LineFault(f"{what} is given twice. Keep one.")
        self._given.add((kind, name))

    def _check_fields(self, words: Sequence[str], counts: Sequence[int], form: str) -> None:
        if len(words) not in counts:
            raise LineFault(f"A line of {self.section} holds {form}, separated by blanks. A name cannot hold a blank.")

    def _check_set_name(self, name: str) -> None:
        """The format allows several sets of right-hand sides, ranges or bounds, but does not say which one counts."""
        if self._set_names.setdefault(self.section, name) != name:
            first = self._set_names[self.section]
            raise LineFault(f"{self.section} has a second set, {reprlib.repr(name)}, beside {first!r}. Keep one.")

    def _objsense(self, words: Sequence[str]) -> None:
        sense = " ".join(words).upper()
        if sense not in _SIGNS:
            raise LineFault(f"OBJSENSE must be MIN or MAX, not {reprlib.repr(sense)}.")
        self._set_sense(sense, f"OBJSENSE {sense}")

    def _set_sense(self, sense: str, statement: str) -> None:
        if self._sense_statement and _SIGNS[sense] != self.entries.sign:
            raise LineFault(
                f"The objective has two senses: {self._sense_statement} and {statement}. Remove the wrong one."
            )
        self._sense_statement = statement
        self.entries.sign = _SIGNS[sense]

    def _row(self, words: Sequence[str]) -> None:
        self._check_fields(words, (2,), "a type and a name")
        kind = words[0].upper()
        name = words[1]
        if kind not in ("N", "L", "G", "E"):
            raise LineFault(f"The type of a row is N, L, G or E, not {reprlib.repr(words[0])}.")
        if name in self.rows:
            raise LineFault(f"The row {name!r} is declared twice. Give each its own name.")
        check_count(len(self.rows), MAX_NAMES, "rows")
        self._has_dollar_row |= name.startswith("$")
        if kind != "N":
            self.rows[name] = len(self.entries.rows)
            self.entries.rows.append(MpsRow(name, kind))
        elif self._has_objective:
            self.rows[name] = self.FREE
        else:
            self.rows[name] = self.OBJECTIVE
            self._has_objective = True

    def _marker(self, kind: str) -> None:
        expected = "INTEND" if self._in_integer_block else "INTORG"
        if kind != expected:
            raise LineFault(f"Expected the marker '{expected}', not {reprlib.repr(kind)}.")
        self._in_integer_block = not self._in_integer_block
        self._current_column = None

    def _column(self, words: Sequence[str]) -> None:
        self._check_fields(words, (3, 5), "a column, then one or two pairs of a row and a number")
        if words[1].strip("'\"") == "MARKER" and words[1] not in self.rows:
            self._marker(words[2].strip("'\""))
            return
        name = words[0]
        if name not in self.columns:
            check_count(len(self.columns), MAX_NAMES, "columns")
            self.columns[name] = len(self.columns)
            self.entries.columns.append(MpsColumn(name, integer=self._in_integer_block))
            self._current_column = name
            self._rows_of_column = set()
        elif name != self._current_column:
            raise LineFault(f"The column {name!r} appears again after others. Keep each column's lines together.")
        column = self.columns[name]
        for key, word in zip(words[1::2], words[2::2]):
            row = place_of(key, self.rows, "row")
            value = number(word, "A coefficient")
            if key in self._rows_of_column:
                raise LineFault(f"The coefficient of {name!r} in the row {key!r} is given twice. Keep one.")
            check_count(self._coefficient_count, MAX_COEFFICIENTS, "coefficients")
            self._rows_of_column.add(key)
            self._coefficient_count += 1
            if row == self.OBJECTIVE:
                self.entries.columns[column].cost = value
            elif row != self.FREE and value != 0:
                self.entries.coefficients.append((row, column, value))

    def _rhs_or_range(self, words: Sequence[str]) -> None:
        self._check_fields(words, (2, 3, 4, 5), "a set's name, then one or two pairs of a row and a number")
        if len(words) % 2:  # The set's name may be left out.
            self._check_set_name(words[0])
            words = words[1:]
        for key, word in zip(words[::2], words[1::2]):
            row = place_of(key, self.rows, "row")
            what = f"The entry in {self.section} of the row {key!r}"
            self._note_once(self.section, key, what)
            kind = self.entries.rows[row].kind if row >= 0 else "N"
            value = number(word, what, finite=False)
            if self.section == "RANGES":
                if row >= 0:
                    self.entries.rows[row].range = value
                continue
            if value != {"L": math.inf, "G": -math.inf}.get(kind):
                number(word, what)  # Only an open side can be infinite.
            if row >= 0:
                self.entries.rows[row].rhs = value
            elif row == self.OBJECTIVE:
                # By convention this is minus the objective's constant, but GLPK writes the constant itself.
                self.entries.constant = value if self._written_by_glpk else -value

    def _bound(self, words: Sequence[str]) -> None:
        kind = words[0].upper()
        if kind in ("SC", "SI"):
            raise LineFault(f"A semi-continuous bound ({kind}) is not supported. Model it with a binary column.")
        if kind not in _BOUND_TYPES:
            raise LineFault(f"Unknown type of bound {reprlib.repr(words[0])}. {suggestion('', _BOUND_TYPES)}")
        needs_number = None in _BOUND_TYPES[kind].values()
        if needs_number:
            self._check_fields(words, (3, 4), "a type, a set's name, a column and a number")
        else:
            self._check_fields(words, (2, 3, 4), "a type, a set's name, a column")
        fields = words[1:]
        if self._begins_with_set_name(fields, needs_number):
            self._check_set_name(fields[0])
            fields = fields[1:]
        name = fields[0]
        column = self.entries.columns[place_of(name, self.columns, "column")]
        if needs_number and len(fields) == 1:
            raise LineFault(f"The bound {kind} of {name!r} has no number.")
        value = number(fields[-1], f"The bound of {name!r}", finite=kind == "FX") if needs_number else 0.0
        for side, fixed in _BOUND_TYPES[kind].items():
            self._note_once(side, name, f"The {side} bound of {name!r}")
            if math.isinf(value) and (value > 0) == (side == "lower"):
                raise LineFault(f"The {side} bound of {name!r} is {value}, which no number meets.")
            setattr(column, side, value if fixed is None else fixed)
        column.integer |= kind in _INTEGER_BOUND_TYPES

    def _begins_with_set_name(self, fields: Sequence[str], needs_number: bool) -> bool:
        """Tell from the fields after a bound's type. The set's name is optional, and so is an unused number."""
        if len(fields) != 2:
            return len(fields) == 3
        if fields[1] in self.columns:
            return True
        return not needs_number and fields[0] not in self.columns


def check_count(count: int, limit: int, noun: str) -> None:
    """Refuse one more of something, if `count` of them have reached the limit."""
    if count >= limit:
        raise LineFault(f"There are more {noun} than the limit of {limit:,}.")
