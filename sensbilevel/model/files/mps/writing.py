"""The text of an MPS file and of its AUX file, in the forms on which the most readers agree."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from sensbilevel.model.files.mps.levels import Instance
from sensbilevel.numerics.quadratic import QuadraticProgram

_LONGEST_NAME = 120  # in bytes, before a suffix; the reader of MibS holds a field in 160
_FIELD = 8  # That reader takes a line for the fixed format, with blanks in its names, if the fields are closer.
_OBJECTIVE = "objective"
# Some reader takes each of these for a section, a marker or the name of a set, wherever it stands.
_RESERVED = ("NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA", "MARKER", "BND", "FREE")
_RESERVED_SECTIONS = ("QSECTION", "QCMATRIX", "CSECTION", "QMATRIX", "QUADOBJ", "SOS", "S1", "S2", "S3")
_NOT_IN_NAME = re.compile(r"[\s'\"$\x00-\x1f\x7f]+")
_BEGINS_LIKE_NO_NAME = re.compile(r"[-+*#@.0-9]|$")
_COMPARISON = re.compile(r" (?:<=|>=|==) ")


def mps_text(instance: Instance, name: str, notes: Iterable[str]) -> str:
    """Return the MPS file of an instance without ranged rows. The notes become comments."""
    program = instance.whole.program
    columns = _distinct(instance.whole.columns)
    _, *rows = _distinct([_OBJECTIVE, *_row_names(instance)])
    lower, upper = program.row_limits
    lines = [f"* {note}" for note in notes]
    lines += [f"NAME          {_as_name(name)}", "ROWS", _line("N", _OBJECTIVE)]
    lines += [_line("E" if low == high else "L", row) for row, low, high in zip(rows, lower, upper)]
    lines += ["COLUMNS", *_column_lines(program, columns, rows), "RHS"]
    for row, value in zip([_OBJECTIVE, *rows], [-program.constant, *upper]):
        if value:
            lines.append(_line("", "RHS", row, _number(value)))
    lines.append("BOUNDS")
    for column, low, high, integer in zip(columns, *program.bounds, program.integer):
        lines += [_line(kind, "BND", column, value) for kind, value in _bounds(low, high, integer)]
    return "\n".join([*lines, "ENDATA", ""])


def aux_text(instance: Instance) -> str:
    """Return the AUX file. It gives indices, because the keys for names differ between the versions of MibS."""
    columns = np.flatnonzero(instance.follower_columns)
    rows = np.flatnonzero(instance.follower_rows)
    lines = [f"N {len(columns)}", f"M {len(rows)}"]
    lines += [f"LC {column}" for column in columns]
    lines += [f"LR {row}" for row in rows]
    lines += [f"LO {_number(cost)}" for cost in instance.follower_cost[columns]]
    return "\n".join([*lines, "OS 1", ""])


def _column_lines(program: QuadraticProgram, columns: Sequence[str], rows: Sequence[str]) -> Iterator[str]:
    A = program.A.tocsc()
    in_integer_block = False
    for index, column in enumerate(columns):
        if program.integer[index] != in_integer_block:
            in_integer_block = not in_integer_block
            yield _marker("INTORG" if in_integer_block else "INTEND")
        entries = slice(A.indptr[index], A.indptr[index + 1])
        if program.c[index] or entries.start == entries.stop:  # A column exists only through its entries.
            yield _line("", column, _OBJECTIVE, _number(program.c[index]))
        for row, value in zip(A.indices[entries].tolist(), A.data[entries].tolist()):
            yield _line("", column, rows[row], _number(value))
    if in_integer_block:
        yield _marker("INTEND")


def _bounds(lower: float, upper: float, integer: bool) -> list[tuple[str, str]]:
    """Return the type and the number of each of a column's lines in BOUNDS.

    An integer column always gets an upper bound, since some readers would otherwise make it binary.
    """
    if lower == upper:
        return [("FX", _number(lower))]
    if math.isinf(lower) and math.isinf(upper):
        return [("FR", "")]
    lines = []
    if math.isinf(lower):
        lines.append(("MI", ""))
    elif lower:
        lines.append(("LO", _number(lower)))
    if math.isfinite(upper):
        lines.append(("UP", _number(upper)))
    elif integer:
        lines.append(("PL", ""))
    return lines


def _marker(kind: str) -> str:
    return _line("", "MARKER", "'MARKER'", f"{'':15}'{kind}'")


def _line(kind: str, *fields: str) -> str:
    return f" {kind:2} {'  '.join(field.ljust(_FIELD) for field in fields)}".rstrip()


def _number(value: float) -> str:
    """Return the shortest text that reads back to the same number."""
    return repr(float(value) + 0.0).removesuffix(".0")


def _row_names(instance: Instance) -> Iterator[str]:
    """A row that the model does not name is labelled by its formula, which would make a poor name."""
    for index, name in enumerate(instance.whole.rows):
        level = "follower" if instance.follower_rows[index] else "leader"
        yield f"{level}_{index}" if _COMPARISON.search(name) else name


def _as_name(text: str) -> str:
    """Return the text as one word that no reader takes for a number, a comment or a keyword."""
    name = _NOT_IN_NAME.sub("_", text.replace(", ", ",").replace(" [", "["))
    name = name.encode(errors="replace")[:_LONGEST_NAME].decode(errors="ignore")
    if _BEGINS_LIKE_NO_NAME.match(name) or name.upper() in (*_RESERVED, *_RESERVED_SECTIONS):
        return f"_{name}"
    return name


def _distinct(texts: Sequence[str]) -> list[str]:
    """Return a name of its own for each text. A text that is a name already stays, unless an earlier one equals it."""
    names = [_as_name(text) for text in texts]
    owners: dict[str, int] = {}
    for index in sorted(range(len(names)), key=lambda index: names[index] != texts[index]):
        owners.setdefault(names[index], index)
    for index, name in enumerate(names):
        while owners.setdefault(name, index) != index:
            name = f"{name}~{index}"
        names[index] = name
    return names
