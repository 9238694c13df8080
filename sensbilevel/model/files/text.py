"""Reading a user's text file, however it was saved.

charset-normalizer tells the code pages of other alphabets apart. It is not asked about Western or East Asian text: a
model or a table holds few letters beyond ASCII, and it then often errs; see experiments/code_pages.py.
"""

import codecs
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from sensbilevel.errors import ModelError, suggestion

MAX_FILE_BYTES = 4 * 2**20
_WIDE_PER_STRAY = 5  # characters beyond ASCII for each stray byte; other code pages make far fewer by accident

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)

# In the East Asian code pages a character takes two bytes, and the second may look like ASCII.
_SAMPLE = 20_000  # characters that are looked at
_MOSTLY = 0.8  # the share of everyday characters in real text
_RARE = 2e-6  # the chance of any one other character
_CLEARLY = math.log(100)  # how much likelier than the next a reading must be, to be taken for certain


class _CodePage(NamedTuple):
    """`everyday` holds the first bytes of its signs, syllables and common ideographs, which number `size`."""

    name: str
    codec: str
    everyday: frozenset[int]
    lowest_second: int
    size: int


_CODE_PAGES = (
    _CodePage("Shift-JIS", "cp932", frozenset([*range(0x81, 0x85), *range(0x87, 0x99)]), 0x40, 3500),
    _CodePage("GBK", "gbk", frozenset([0xA1, 0xA2, 0xA3, 0xA6, *range(0xB0, 0xD8)]), 0xA1, 4100),
    _CodePage("EUC-KR", "cp949", frozenset([0xA1, 0xA2, 0xA3, 0xA5, 0xA7, *range(0xB0, 0xC9)]), 0xA1, 2700),
    _CodePage("Big5", "cp950", frozenset(range(0xA1, 0xC7)), 0x40, 5800),
)

_LATIN_CODE_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257")
_OTHER_ALPHABETS = {
    "cp1251": "Windows-1251",
    "cp1253": "Windows-1253",
    "cp1255": "Windows-1255",
    "cp1256": "Windows-1256",
}
# In Windows-1252 these bytes are accented letters, and no Western word has so many in a row.
_WORD_IN_OTHER_ALPHABET = re.compile(rb"[\xc0-\xff]{5}")
_NOT_ASCII_WORD = re.compile(rb"[\x80-\xff]+")


class Reading(NamedTuple):
    name: str
    text: str


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """The file's content, or a ModelError that says why it cannot be had."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise ModelError(f"{path} is not a regular file. Give the path of the file itself.")
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        neighbours = [entry.name for entry in path.parent.glob("*") if entry.suffix.lower() == path.suffix.lower()]
        hint = suggestion(path.name, neighbours)
        raise ModelError(f"{path}: no such file. {hint or 'Check the path and the working directory.'}") from None
    except (OSError, ValueError) as error:
        raise ModelError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if len(data) > limit:
        raise ModelError(
            f"{path} is larger than the limit of {limit // 2**20} MiB. "
            "Build a model of that size in Python, and read its data there."
        )
    return data


def encoding_note(path: Path) -> str:
    """A sentence to add to an error if the file's code page had to be assumed, and otherwise nothing."""
    data = read_bytes(path)
    if _is_unicode(data):
        return ""
    if readings := _likely_readings(data):
        return f" The file is not UTF-8 and was read as {readings[0].name}; if that is wrong, save it as UTF-8."
    return (
        " The file is not UTF-8 and was read as Windows-1252; if it is in another code page, such as Shift-JIS, GBK "
        "or Windows-1250, save it as UTF-8."
    )


def rival_readings(path: Path) -> list[Reading]:
    """The readings of a file that fits several East Asian code pages about as well, and otherwise none."""
    data = read_bytes(path)
    readings = [] if _is_unicode(data) else _likely_readings(data)
    return readings if len(readings) > 1 else []


def _is_unicode(data: bytes) -> bool:
    return b"\0" in data.rstrip(b"\0") or data.decode(errors="ignore").encode() == data or bool(_mostly_utf8(data))


def _mostly_utf8(data: bytes) -> str:
    """The text of UTF-8 into which a few Windows-1252 characters were pasted, and otherwise nothing."""
    text = data.decode(errors="surrogateescape")
    strays = len(text) - len(data.decode(errors="ignore"))
    if len(text) - len(text.encode("ascii", errors="ignore")) < _WIDE_PER_STRAY * strays:
        return ""
    return text.translate({0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)})


def read_text(path: Path, expected: Iterable[str] = ()) -> str:
    """The file's text with plain line ends. What is in no code page that can be recognised is read as cp1252.

    If the file is not Unicode, words that are `expected` in it settle its code page.
    """
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) // 8:  # mostly ASCII text in UTF-16 without a mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ModelError(f"{path} is not valid {encoding} text at byte {error.start}. Save it as UTF-8.") from None
        if not (text := _mostly_utf8(data)):
            readings = _likely_readings(data)
            text = readings[0].text if readings else data.decode("cp1252", errors="replace")
            text = _with_most_words(text, data, expected)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # old Windows tools end a file with Ctrl-Z
    if "\0" in text or data.startswith(b"PK\x03\x04"):
        raise ModelError(f"{path} is not a text file. Save it as plain text in UTF-8 (from a spreadsheet, as CSV).")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _with_most_words(likeliest: str, data: bytes, expected: Iterable[str]) -> str:
    """Return the reading in which most of the expected words occur, which is the likeliest unless another has more."""
    words = {word for text in expected for word in re.findall(r"\w+", text.casefold()) if not word.isascii()}
    if not words:
        return likeliest
    pages = [*_LATIN_CODE_PAGES, *_OTHER_ALPHABETS, *(page.codec for page in _CODE_PAGES)]
    texts = [likeliest, *(data.decode(codec, errors="replace") for codec in pages)]
    return max(texts, key=lambda text: len(words.intersection(re.findall(r"\w+", text.casefold()))))


def _likely_readings(data: bytes) -> list[Reading]:
    """Return the readings in code pages other than Windows-1252, the likeliest first."""
    return _east_asian_readings(data) or _alphabetic_readings(data)


def _alphabetic_readings(data: bytes) -> list[Reading]:
    """Return the reading as Cyrillic, Greek, Hebrew or Arabic, if the file has a word that is not Western."""
    if not _WORD_IN_OTHER_ALPHABET.search(data):
        return []
    from charset_normalizer import from_bytes

    words = b" ".join(_NOT_ASCII_WORD.findall(data))  # Numbers and keys would only distract it.
    match = from_bytes(words, cp_isolation=list(_OTHER_ALPHABETS)).best()
    if match is None:
        return []
    return [Reading(_OTHER_ALPHABETS[match.encoding], data.decode(match.encoding))]


def _east_asian_readings(data: bytes) -> list[Reading]:
    """In East Asian code pages, the likeliest first. None for Western text; several for too little text."""
    western = "\ufffd" not in data.decode("cp1252", errors="replace")
    scored = []
    for page in _CODE_PAGES:
        try:
            text = data.decode(page.codec)
        except UnicodeDecodeError:
            continue
        words = re.findall(r"[^\0-\x7f]+", text)[:_SAMPLE]
        # In Windows-1252, "°C" is also a Big5 character. But such accidents come singly, with ASCII second bytes.
        if western and not any(len(word) > 1 and re.search(b"[\x80-\xff]{2}", _bytes(word, page)) for word in words):
            continue
        codes = [_bytes(character, page) for character in set("".join(words)[:_SAMPLE])]
        everyday = sum(len(code) == 2 and code[0] in page.everyday and code[1] >= page.lowest_second for code in codes)
        if everyday >= _MOSTLY * len(codes):
            score = (len(codes) - everyday) * math.log(_RARE) - everyday * math.log(page.size)
            scored.append((score, Reading(page.name, text)))
    scored.sort(reverse=True)
    readings = {reading.text: reading for score, reading in reversed(scored) if score > scored[0][0] - _CLEARLY}
    return list(reversed(readings.values()))


def _bytes(text: str, page: _CodePage) -> bytes:
    return text.encode(page.codec, errors="replace")
