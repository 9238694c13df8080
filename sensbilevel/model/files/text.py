"""Reading a user's text file, however it was saved."""

import codecs
import os
from pathlib import Path

from sensbilevel.errors import ModelError, suggestion
from sensbilevel.model.files.code_pages import Reading, likely_readings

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


def read_bytes(path: Path) -> bytes:
    """The file's content, or a ModelError that says why it cannot be had."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise ModelError(f"{path} is not a regular file. Give the path of the file itself.")
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        neighbours = [entry.name for entry in path.parent.glob("*") if entry.suffix.lower() == path.suffix.lower()]
        hint = suggestion(path.name, neighbours)
        raise ModelError(f"{path}: no such file. {hint or 'Check the path and the working directory.'}") from None
    except (OSError, ValueError) as error:
        raise ModelError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise ModelError(
            f"{path} is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB. "
            "Build a model of that size in Python, and read its data there."
        )
    return data


def encoding_note(path: Path) -> str:
    """A sentence to add to an error if the file's code page had to be assumed, and otherwise nothing."""
    data = read_bytes(path)
    if _is_unicode(data):
        return ""
    if readings := likely_readings(data):
        return f" The file is not UTF-8 and was read as {readings[0].name}; if that is wrong, save it as UTF-8."
    return (
        " The file is not UTF-8 and was read as Windows-1252; if it is in another code page, such as Shift-JIS, GBK "
        "or Windows-1251, save it as UTF-8."
    )


def rival_readings(path: Path) -> list[Reading]:
    """The readings of a file that fits several East Asian code pages about as well, and otherwise none."""
    data = read_bytes(path)
    readings = [] if _is_unicode(data) else likely_readings(data)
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


def read_text(path: Path) -> str:
    """The file's text with plain line ends. Unicode and East Asian code pages are recognised; the rest is cp1252."""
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
            readings = likely_readings(data)
            text = readings[0].text if readings else data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # old Windows tools end a file with Ctrl-Z
    if "\0" in text or data.startswith(b"PK\x03\x04"):
        raise ModelError(f"{path} is not a text file. Save it as plain text in UTF-8 (from a spreadsheet, as CSV).")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
