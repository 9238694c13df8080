"""Recognising the East Asian code pages, in which a character takes two bytes and the second may look like ASCII."""

import math
import re
from typing import NamedTuple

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


class Reading(NamedTuple):
    name: str
    text: str


def likely_readings(data: bytes) -> list[Reading]:
    """The likeliest first. There are none for Western text, and several where there is too little to tell."""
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
