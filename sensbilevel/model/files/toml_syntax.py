"""From a file to its TOML tables, forgiving what people type that has only one meaning."""

import re
import tomllib
from pathlib import Path
from typing import Any

from sensbilevel.errors import ModelError
from sensbilevel.model.files.text import encoding_note, read_text, rival_readings
from sensbilevel.model.files.tokens import INVISIBLE, MINUS_SIGNS

MAX_TABLE_DEPTH = 20
MAX_VALUES = 250_000  # keys and list entries
MAX_WORD = 1000  # characters in a key or a number

# Unclosed strings match to the end of their line or of the file, which keeps the scan linear.
_PIECE = re.compile(
    r'(?P<string>"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?)"
    r"|(?P<curly>[\u201c\u201d\u201e\u2018\u2019][^\u201c\u201d\u2018\u2019\"\n]*+[\u201c\u201d\u2018\u2019\"]?)"
    r"|(?P<comment>#[^\n]*+)"
    r"|(?P<space>[^\S\n]++)"
    r"|(?P<word>[^\s\"'#=,\[\]{}\u201c\u201d\u201e\u2018\u2019]++)"
    r"|(?P<sign>.)",
    re.DOTALL,
)
_OUTSIDE_STRINGS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys(INVISIBLE, "") | {"∞": "inf"})
_LOOSE_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[-+]?inf(?:inity)?", re.IGNORECASE)
_FENCE = re.compile(r"[^\S\n]*+(?:```|~~~)[`~]*+[^\S\n]*+(?P<language>\w*)")
_STATEMENT = re.compile(r"""\s*+(?:\[[\w. "']++\]\s*+(?:#|$)|[\w."'-]++\s*+=\s*+(?:["'\[{]|[-+.\w]++\s*+(?:#|$)))""")


def read_tables(path: Path) -> dict[str, Any]:
    """The tables of a TOML file."""
    repaired = _repaired(_unfenced(read_text(path), path), path)
    _check_code_page(repaired, path)
    try:
        return tomllib.loads(repaired)
    except ValueError as error:
        place = re.search(r"\(at line (\d+)", str(error))
        lines = repaired.split("\n")
        line = lines[int(place[1]) - 1] if place else next((line for line in reversed(lines) if line.strip()), "")
        remedy = _remedy(str(error)) + encoding_note(path)
        raise ModelError(f"{path} is not valid TOML: {error}: {line.strip()[:120]!r}. {remedy}") from None


def _check_code_page(statements: str, path: Path) -> None:
    """Names and units must not come out in the wrong script. What stood in comments does not matter."""
    if not statements.isascii() and (readings := rival_readings(path)):
        words = (re.findall(r"[^\0-\x7f]{1,8}", reading.text)[0] for reading in readings)
        choices = " or ".join(f"{reading.name} ({word!r})" for reading, word in zip(readings, words))
        raise ModelError(f"{path} is not UTF-8, and its code page may be {choices}. Save it as UTF-8.")


def _unfenced(text: str, path: Path) -> str:
    """Of Markdown, as from a chat or a wiki, the block that holds the model, with its lines where they were."""
    if "```" not in text and "~~~" not in text:
        return text
    lines = text.split("\n")
    # A description may itself hold a fence, so long strings are emptied first.
    bare = _PIECE.sub(lambda found: "'" + "\n" * found[0].count("\n") if found["string"] else found[0], text)
    fences = [(number, found) for number, line in enumerate(bare.split("\n")) if (found := _FENCE.match(line))]
    if not fences:
        return text
    ends = [*(number for number, _ in fences[1::2]), len(lines)]
    blocks = [(found["language"].lower(), range(at + 1, end)) for (at, found), end in zip(fences[::2], ends)]
    holding = [block for block in blocks if any(_STATEMENT.match(lines[number]) for number in block[1])]
    chosen = [rows for language, rows in holding if language in ("toml", "")] or [rows for _, rows in holding]
    remedy = "Keep only the model's own lines, without the ``` marks."
    if len(chosen) != 1:
        count = f"{len(chosen)} blocks look" if chosen else "no block looks"
        raise ModelError(f"{path}, line {fences[0][0] + 1}: this is a Markdown fence, and {count} like TOML. {remedy}")
    fenced = {number for _, rows in blocks for number in rows}
    for number, line in enumerate(lines):
        if number not in fenced and _STATEMENT.match(line):
            raise ModelError(
                f"{path}, line {number + 1}: this looks like TOML, but is outside the Markdown fence. {remedy}"
            )
    return "\n".join(line if number in chosen[0] else "" for number, line in enumerate(lines))


def _remedy(complaint: str) -> str:
    if "overwrite" in complaint or "twice" in complaint or "Duplicate" in complaint:
        return "Each key and table may be given only once: a level has one objective and one subject_to list."
    if "Unclosed" in complaint or "Illegal character" in complaint or "Unterminated" in complaint:
        return "Look for a missing quote, comma or closing bracket."
    return 'Write key = value, with expressions in quotes, as in minimize = "x^2", and decimals with a point.'


def _repaired(text: str, path: Path) -> str:
    """`text` as strict TOML 1.0, with the same number of lines.

    It quotes non-ASCII keys, straightens curly quotes, minus signs and wide spaces, completes numbers such as .5, and
    joins an inline table that runs over several lines. Strings stay as they are.
    """
    pieces: list[str] = []
    brackets: list[str] = []
    dots = joined = values = 0
    last, last_at = "\n", 0  # the latest piece that is neither a space nor a comment
    for found in _PIECE.finditer(text):
        kind = found.lastgroup
        piece = found[0]
        in_table = brackets[-1:] == ["{"]
        if kind in ("space", "comment"):
            pieces.append(" " * len(piece) if kind == "space" else "")
            continue
        if kind == "curly":
            piece = f'"{piece[1:-1]}"' if piece[1:] and piece[-1] in '\u201c\u201d\u2018\u2019"' else piece
        elif kind == "word":
            piece = _word(piece, is_value=last == "=" or (brackets[-1:] == ["["] and last in ("[", ",", "\n")))
            dots += piece.count(".") * bool(re.match(r"[\w.\"-]*$", piece))  # not those of an unquoted expression
        elif piece == "\n" and in_table:
            pieces.append(" ")
            joined += 1
            continue
        elif piece == "\n" and not brackets:
            piece = "\n" * (1 + joined)
            joined = 0
        elif piece in ("[", "{"):
            brackets.append(piece)
        elif piece in ("]", "}") and brackets:
            brackets.pop()
            if piece == "}" and last == ",":
                pieces[last_at] = " "
        if kind == "sign":
            dots = 0
            values += piece in ("=", ",")
        if fault := _beyond_limits(max(dots, len(brackets)), len(piece) if kind == "word" else 0, values):
            line = text.count("\n", 0, found.start()) + 1
            raise ModelError(f"{path}, line {line}: {fault}")
        last = piece[:1]
        last_at = len(pieces)
        pieces.append(piece)
    return "".join(pieces)


def _beyond_limits(depth: int, word_length: int, values: int) -> str:
    """The TOML reader needs a stack for brackets, quadratic time for dotted keys, and much memory for long numbers."""
    if depth > MAX_TABLE_DEPTH:
        return f"tables and lists are nested deeper than the limit of {MAX_TABLE_DEPTH}. Close the open brackets."
    if word_length > MAX_WORD:
        return f"a key or a number is longer than the limit of {MAX_WORD:,} characters. Shorten it."
    if values > MAX_VALUES:
        return f"the file holds more than the limit of {MAX_VALUES:,} values. Build a model of that size in Python."
    return ""


def _word(word: str, is_value: bool) -> str:
    if not word.isascii():
        word = word.translate(_OUTSIDE_STRINGS)
    if is_value and _LOOSE_NUMBER.fullmatch(word):
        return repr(float(word))
    if is_value and word.lower() in ("true", "false"):
        return word.lower()
    if word.isascii() or re.match(r"[-+]?[0-9]", word):
        return word
    return ".".join(part if part.isascii() else f'"{part}"' for part in word.split("."))
