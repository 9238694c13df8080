"""The AUX file of MibS and BOBILib, which says what in an MPS or LP file is the follower's."""

import re
import reprlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from sensbilevel.errors import ModelError, suggestion
from sensbilevel.model.files.mps.mps_file import LineFault, number, place_of

_OTHER_SPELLINGS = {
    "@NUMVARS": "N",
    "@NUMCONSTRS": "M",
    "@NUMCONSTR": "M",
    "@OBJSENSE": "OS",
    "@OBJESENSE": "OS",
    "@CONSTRBEGIN": "@CONSTRSBEGIN",
    "@CONSTSBEGIN": "@CONSTRSBEGIN",
    "@CONSTREND": "@CONSTRSEND",
    "@CONSTSEND": "@CONSTRSEND",
}
# The numbers of the follower's columns and rows, its sense, and the budget of an interdiction.
_ONCE = ("N", "M", "OS", "IB")
# One of the follower's columns, one of its rows, one of its costs, and the cost of interdicting one column.
_REPEATED = ("LC", "LR", "LO", "IC")
_TEXTS = ("@NAME", "@MPS", "@LP")
_BLOCKS = ("@VARSBEGIN", "@CONSTRSBEGIN")
_ENDS = ("@VARSEND", "@CONSTRSEND")
KEYS = (*_ONCE, *_REPEATED, *_TEXTS, *_BLOCKS, *_ENDS, *_OTHER_SPELLINGS)
_SENSES = {"MIN": 1.0, "MINIMIZE": 1.0, "MAX": -1.0, "MAXIMIZE": -1.0}
_INDEX = re.compile(r"[+-]?\d{1,18}", re.ASCII)


class Word(NamedTuple):
    """A word of the file. `named` marks an entry of an @ block, which is a name even if it looks like an index."""

    text: str
    line: int
    named: bool = False


class AuxFile:
    """An AUX file whose keys, numbers and counts are checked.

    Attributes:
        cost, sign: The follower's objective on its columns, and -1.0 if it maximises.
        weights, budget: Of the interdiction shorthand; the budget is None without it.
        texts: What follows @NAME, @MPS and @LP.
    """

    def __init__(self, lines: Iterable[str], path: Path) -> None:
        self.path = path
        self.texts: dict[str, str] = {}
        self._words: dict[str, list[Word]] = {key: [] for key in (*_ONCE, *_REPEATED)}
        words = deque(_words(lines))
        while words:
            self._take(words)
        self._check_counts()
        self.cost = self._numbers("LO", "A coefficient of the follower's objective")
        self.sign = self._sign()
        self.weights = self._numbers("IC", "IC")
        self.budget = next(iter(self._numbers("IB", "IB")), None)
        if bool(self.weights) != (self.budget is not None):
            raise self.fault("IC" if self.weights else "IB", "An interdiction needs both IC, for each column, and IB.")

    def fault(self, key: str, message: str) -> ModelError:
        """Return an error at the first line with this key."""
        return ModelError(f"{self.path}, line {self._words[key][0].line}: {message}")

    def places(self, columns: Sequence[str], rows: Sequence[str]) -> tuple[list[int], list[int]]:
        """Return the indices of the follower's columns and rows among these names, in this file's order."""
        by_name = self._gives_names(columns, rows)
        return self._places("LC", columns, "column", by_name), self._places("LR", rows, "row", by_name)

    def gives_indices(self, columns: Sequence[str], rows: Sequence[str]) -> bool:
        """Return whether any of the follower's columns is given by its index."""
        return not (all(word.named for word in self._words["LC"]) or self._gives_names(columns, rows))

    def _gives_names(self, columns: Sequence[str], rows: Sequence[str]) -> bool:
        """Return whether LC and LR give names and not indices. Nothing announces that, so both readings are tried."""
        as_names: list[int | None] = []
        as_indices: list[int | None] = []
        has_a_number = False
        for key, names in (("LC", columns), ("LR", rows)):
            known = _indices_of(names)
            for text in (word.text for word in self._words[key] if not word.named):
                is_a_number = bool(_INDEX.fullmatch(text))
                has_a_number |= is_a_number
                as_names.append(known.get(text))
                as_indices.append(int(text) if is_a_number and 0 <= int(text) < len(names) else None)
        if None not in as_names and None not in as_indices and as_names != as_indices:
            raise self.fault(
                "LC",
                "The entries of LC and LR can be read as indices or as names, because the model's names are "
                "numbers, and the two differ. List the names after @VARSBEGIN and @CONSTRSBEGIN.",
            )
        return as_names.count(None) < as_indices.count(None) or not has_a_number

    def _places(self, key: str, names: Sequence[str], noun: str, by_name: bool) -> list[int]:
        known = _indices_of(names)
        first_lines: dict[int, int] = {}
        for word in self._words[key]:
            with self._at(word):
                if by_name or word.named:
                    place = place_of(word.text, known, noun)
                else:
                    place = _index(word.text, len(names), noun)
                if place in first_lines:
                    raise LineFault(f"The {noun} {word.text} is listed twice, first in line {first_lines[place]}.")
            first_lines[place] = word.line
        return list(first_lines)

    @contextmanager
    def _at(self, word: Word) -> Iterator[None]:
        """Report a fault with the line of this word."""
        try:
            yield
        except LineFault as fault:
            raise ModelError(f"{self.path}, line {word.line}: {fault}") from None

    def _take(self, words: deque[Word]) -> None:
        """Consume one key and what belongs to it."""
        word = words.popleft()
        key = _OTHER_SPELLINGS.get(word.text, word.text)
        with self._at(word):
            if key not in KEYS:
                raise LineFault(f"Unknown key {reprlib.repr(key)}. {suggestion(key, KEYS)}".strip())
            if key in self.texts or (key in _ONCE and self._words[key]):
                raise LineFault(f"{word.text} is given twice. Keep one.")
            if key in self._words:
                if not words or words[0].text.startswith("@"):
                    raise LineFault(f"{word.text} has no value.")
                self._words[key].append(words.popleft())
        if key in _TEXTS:  # A text is the rest of one line, since it may hold blanks.
            text: list[Word] = []
            while words and words[0].text[0] != "@" and (not text or words[0].line == text[0].line):
                text.append(words.popleft())
            self.texts[key] = " ".join(one.text for one in text)
        elif key in _BLOCKS:
            self._take_block(words, key == "@VARSBEGIN")

    def _take_block(self, words: deque[Word], columns: bool) -> None:
        """Consume the names of the follower's rows, or those of its columns with their costs."""
        entries = self._words["LC" if columns else "LR"]
        counts = self._words["N" if columns else "M"]
        count = self._count(counts[0]) if counts else None
        # The END key is optional, and a name may look like a key, so only the count tells where plain keys resume.
        while words and words[0].text[0] != "@" and not (len(entries) == count and words[0].text in KEYS):
            name = words.popleft()._replace(named=True)
            entries.append(name)
            if columns:
                with self._at(name):
                    if not words or words[0].text[0] == "@":
                        raise LineFault(f"{reprlib.repr(name.text)} has no coefficient. Write 0 if it has none.")
                    number(words[0].text, f"The coefficient of {reprlib.repr(name.text)}")
                self._words["LO"].append(words.popleft())

    def _count(self, word: Word) -> int:
        with self._at(word):
            if not _INDEX.fullmatch(word.text) or int(word.text) < 0:
                raise LineFault(f"A count must be a whole number, not {reprlib.repr(word.text)}.")
        return int(word.text)

    def _check_counts(self) -> None:
        lists = (("N", "LC", "columns"), ("N", "LO", "objective coefficients"), ("M", "LR", "rows"))
        for key, listed, noun in lists:
            if not self._words[key]:
                other = "@NUMVARS" if key == "N" else "@NUMCONSTRS"
                raise ModelError(f"{self.path} does not give the number of the follower's {noun}, as {key} or {other}.")
            count = self._count(self._words[key][0])
            found = len(self._words[listed])
            if count != found:
                raise self.fault(key, f"The count of the follower's {noun} is {count}, but the file lists {found}.")
        if not self._words["LC"]:
            raise self.fault("N", "The follower has no column. A bilevel problem needs at least one.")

    def _numbers(self, key: str, what: str) -> list[float]:
        values = []
        for word in self._words[key]:
            with self._at(word):
                values.append(number(word.text, what))
        return values

    def _sign(self) -> float:
        text = self._words["OS"][0].text if self._words["OS"] else "1"
        if re.fullmatch(r"[+-]?1(\.0*)?", text):
            return float(text)
        if text.upper() not in _SENSES:
            raise self.fault("OS", f"The follower's sense is 1 or MIN, or -1 or MAX, not {reprlib.repr(text)}.")
        return _SENSES[text.upper()]


def _words(lines: Iterable[str]) -> Iterator[Word]:
    """Yield the words of the file, without the comments that # begins."""
    for count, line in enumerate(lines, 1):
        for text in line.split():
            if text.startswith("#"):
                break
            yield Word(text, count)


def _indices_of(names: Sequence[str]) -> dict[str, int]:
    return {name: index for index, name in enumerate(names)}


def _index(text: str, size: int, noun: str) -> int:
    if not _INDEX.fullmatch(text):
        raise LineFault(f"Expected the index of a {noun}, like the other entries, not {reprlib.repr(text)}.")
    if not 0 <= int(text) < size:
        counting = "from 0" if noun == "column" else "from 0, without the objective"
        raise LineFault(f"The {noun} index {text} is out of range: the {noun}s number {size}, counted {counting}.")
    return int(text)
