"""Small tables, and their plain-text and HTML forms. Every cell is text, never markup."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

_SHORT_VECTOR = 6  # One of up to so many entries is shown whole.
_ALIGNED = ";white-space:pre;font-family:monospace"  # The style of a cell that is a line of a matrix.
PROSE_WIDTH = 100  # The characters in a line of a message.


@dataclass(frozen=True)
class Table:
    """Rows of text under an optional title, note and header. Columns listed in `numeric` align to the right.

    A note that `is_prose` is broken into lines where nothing else would wrap it.
    """

    title: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    note: str = ""
    numeric: Sequence[int] = ()
    is_prose: bool = False


def number(value: float | None, digits: int = 7) -> str:
    """A number in few characters; a dash where it is unknown."""
    return "-" if value is None or math.isnan(value) else f"{value + 0.0:.{digits}g}"  # Adding 0.0 turns -0 into 0.


def vector(values: Any, digits: int = 7, limit: int = 6, width: int | None = 60) -> str:
    """A vector on one line, cut short beyond `limit` entries or about `width` characters."""
    entries = [number(value, digits) for value in values[:limit]]
    if len(values) == 1:
        return entries[0]
    while True:
        text = f"[{_with_the_rest_counted(entries, len(values))}]"
        if width is None or len(text) <= width or len(entries) == 1:
            return text
        entries.pop()


def assignments(values: Mapping[str, float], width: int | None = 80) -> str:
    """Named numbers on one line, cut short beyond about `width` characters.

    The entries of one vector stand together. If it is long and mostly zero, only its other entries are given.
    """
    groups: dict[str, dict[str, float]] = {}
    for name, value in values.items():
        groups.setdefault(name.partition("[")[0], {})[name] = value
    items = [_assignment(stem, entries, width) for stem, entries in groups.items()]
    return listed(items, width)


def _assignment(stem: str, entries: Mapping[str, float], width: int | None) -> str:
    if list(entries) == [stem]:
        return f"{stem}={number(entries[stem], 5)}"
    nonzero = {name: value for name, value in entries.items() if value}
    if len(entries) > _SHORT_VECTOR and 2 * len(nonzero) < len(entries):
        return listed([f"{name}={number(value, 5)}" for name, value in nonzero.items()] or [f"{stem}=0"], width)
    indices = [name[len(stem) + 1 : -1] for name in entries]
    items = [number(value, 5) for value in entries.values()]
    if not all(index.replace(",", "").isdigit() for index in indices):
        items = [f"{index}={item}" for index, item in zip(indices, items)]
    return f"{stem}=[{listed(items, width)}]"


def listed(items: Sequence[str], width: int | None) -> str:
    """The items with commas between. Those beyond the width are counted, but the first is always shown."""
    ends = accumulate(len(item) + 2 for item in items)
    count = len(items) if width is None else max(sum(end <= width for end in ends), 1)
    return _with_the_rest_counted(items[:count], len(items))


def _with_the_rest_counted(shown: Sequence[str], total: int) -> str:
    text = ", ".join(shown)
    return f"{text}, ... {total - len(shown)} more" if len(shown) < total else text


def shortened(text: str, width: int) -> str:
    """Leave out the middle of a long text, between words if it has them. A constraint so keeps its other side."""
    if len(text) <= width:
        return text
    room = width - len(" ... ")
    tail = text[-(room // 3) - 1 :]
    tail = tail.partition(" ")[2] or tail[1:]
    head = text[: room - len(tail) + 1]
    head = head.rpartition(" ")[0] or head[:-1]
    return f"{head} ... {tail}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a name cannot move the cursor or recolour a terminal."""
    if text.isprintable():
        return text
    return "".join(map(_printable_character, text))


def _printable_character(character: str) -> str:
    if character.isprintable():
        return character
    return " " if character.isspace() else ascii(character)[1:-1]


def _broken(paragraph: str) -> list[str]:
    """Break a paragraph into lines, between its sentences if they are short enough."""
    lines: list[str] = []
    for sentence in re.split(r"(?<=\.) (?=[A-Z])", paragraph):
        if lines and len(lines[-1]) + 1 + len(sentence) <= PROSE_WIDTH:
            lines[-1] += f" {sentence}"
        else:
            lines += textwrap.wrap(sentence, PROSE_WIDTH, break_long_words=False, break_on_hyphens=False)
    return lines


def as_text(tables: Iterable[Table]) -> str:
    """Aligned columns, one line per row however long, so that line-based tools can read them."""
    blocks = []
    for table in tables:
        notes = table.note.splitlines()
        if table.is_prose:
            notes = [line for paragraph in notes for line in _broken(paragraph)]
        lines = [printable(line) for line in (table.title, *notes) if line]
        grid = [[printable(cell) for cell in row] for row in (table.header, *table.rows) if row]
        widths = [max(map(len, column)) for column in zip(*grid)]
        for row in grid:
            cells = (
                cell.rjust(width) if index in table.numeric else cell.ljust(width)
                for index, (cell, width) in enumerate(zip(row, widths))
            )
            lines.append((("  " if table.title else "") + "  ".join(cells)).rstrip())
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def as_html(tables: Iterable[Table]) -> str:
    """The tables for a notebook. The two class names keep MathJax away from dollar signs in names."""
    from html import escape

    def line(table: Table, tag: str, row: Sequence[str]) -> str:
        sides = ("right" if index in table.numeric else "left" for index in range(len(row)))
        styles = (f"text-align:{side}{_ALIGNED if '  ' in cell else ''}" for side, cell in zip(sides, row))
        cells = (f'<{tag} style="{style}">{escape(cell)}</{tag}>' for style, cell in zip(styles, row))
        return f"<tr>{''.join(cells)}</tr>"

    parts = ['<div class="tex2jax_ignore mathjax_ignore">']
    for table in tables:
        if table.title:
            parts.append(f"<p><strong>{escape(table.title)}</strong></p>")
        parts += [f"<p>{escape(text)}</p>" for text in table.note.splitlines()]
        if table.rows:
            head = f"<thead>{line(table, 'th', table.header)}</thead>" if table.header else ""
            body = "".join(line(table, "td", row) for row in table.rows)
            parts.append(f'<table style="margin-left:0">{head}<tbody>{body}</tbody></table>')
    return "\n".join([*parts, "</div>"])
