"""Find and read the pair of an MPS or LP file and its AUX file, the format of MibS and BOBILib."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from sensbilevel.errors import ModelError
from sensbilevel.model.files.text import read_bytes
from sensbilevel.model.problem import Problem

# These limit a file's text, and so its size after decompression.
MAX_PROGRAM_BYTES = 64 * 2**20
MAX_AUX_BYTES = 8 * 2**20

_MPS = (".mps", ".mps.gz")
_LP = (".lp", ".lp.gz")
_PROGRAM = (*_MPS, *_LP)
_AUX = (".aux", ".txt", ".aux.gz", ".txt.gz")
_GZIP_MARK = b"\x1f\x8b"


def is_instance(path: Path) -> bool:
    """Return whether `path` is one file of a pair. Any text may end in .txt, so that needs the other beside it."""
    stem, ending = _split(path)
    if ending.startswith(".txt"):
        return _beside(path, stem, _PROGRAM) is not None
    return bool(ending)


def read_instance(path: Path) -> Problem:
    """Return the problem of the pair of which `path` is either file."""
    # These need SciPy, which loading any other kind of model does without.
    from sensbilevel.model.files.lp.dialects import as_modelled
    from sensbilevel.model.files.lp.lp_file import read_lp
    from sensbilevel.model.files.mps.aux_file import AuxFile
    from sensbilevel.model.files.mps.levels import as_bilevel, split_into_levels
    from sensbilevel.model.files.mps.mps_file import read_mps

    stem, ending = _split(path)
    if not os.path.isfile(path):
        read_bytes(path)  # It raises the error that says why not.
    aux_path = _aux_of(path, stem) if ending in _PROGRAM else path
    aux = AuxFile(_lines(aux_path, MAX_AUX_BYTES), aux_path)
    program_path = path if ending in _PROGRAM else _program_of(aux_path, stem, aux.texts)
    lines = _lines(program_path, MAX_PROGRAM_BYTES)
    if _split(program_path)[1] in _LP:
        instance = as_modelled(split_into_levels(read_lp(lines, program_path), aux), aux, program_path)
    else:
        instance = split_into_levels(read_mps(lines, program_path), aux)
    try:
        return as_bilevel(instance, aux.texts.get("@NAME") or stem)
    except ModelError as error:
        raise ModelError(f"{program_path}: {error}") from None


def _split(path: Path) -> tuple[str, str]:
    """Return a file's name without its ending, and that ending. It is empty unless it is one of a pair's."""
    ending = next((known for known in (*_PROGRAM, *_AUX) if path.name.lower().endswith(known)), "")
    return path.name[: len(path.name) - len(ending)], ending


def _beside(path: Path, stem: str, endings: Sequence[str]) -> Path | None:
    """Return the first file in the folder of `path` that has this stem and one of these endings, in either case."""
    candidates = (path.parent / (stem + spelt) for ending in endings for spelt in (ending, ending.upper()))
    return next(filter(os.path.isfile, candidates), None)


def _aux_of(program_path: Path, stem: str) -> Path:
    found = _beside(program_path, stem, _AUX)
    if found is None:
        raise ModelError(f"{program_path} needs an AUX file to say what is the follower's. Put {stem}.aux beside it.")
    return found


def _program_of(aux_path: Path, stem: str, texts: Mapping[str, str]) -> Path:
    """Return the MPS or LP file of an AUX file. What that states often has a stale folder, so only the stem counts."""
    key = "@LP" if "@LP" in texts and "@MPS" not in texts else "@MPS"
    stated_name = re.split(r"[/\\]", texts.get(key, ""))[-1]
    stated_stem, stated_ending = _split(Path(stated_name))
    endings = (*_LP, *_MPS) if key == "@LP" or stated_ending in _LP else (*_MPS, *_LP)
    own = _beside(aux_path, stem, endings)
    stated = _beside(aux_path, stated_stem, endings) if stated_stem else None
    if own and stated and not own.samefile(stated):
        raise ModelError(
            f"{aux_path} names {stated.name} under {key}, but {own.name} lies beside it too. Correct {key}, or load "
            f"{own.name} itself."
        )
    found = own or stated
    if found is None:
        stems = dict.fromkeys((stem, stated_stem or stem))
        names = " or ".join(start + ending for start in stems for ending in (".mps", ".lp"))
        raise ModelError(f"{aux_path} needs its MPS or LP file. Put {names} beside it.")
    return found


def _lines(path: Path, limit: int) -> Iterable[str]:
    """Return a file's lines, whether or not it is compressed: browsers unpack a download and keep its name."""
    try:
        with open(path, "rb") as file:
            packed = file.peek(len(_GZIP_MARK)).startswith(_GZIP_MARK)
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if len(data) > limit:
        note = ", once unpacked" if packed else ""
        raise ModelError(f"{path} is larger than the limit of {limit // 2**20} MiB{note}.")
    # These formats begin with an ASCII character, so the first bytes tell the width and the order of Unicode.
    wide = [code for code in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be") if _begins_as(data, code)]
    try:
        text = data.decode(wide[0] if wide else "utf-8")
    except UnicodeDecodeError:  # No code page is guessed, since the names of both files must come out alike.
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ModelError(f"{path} is not a text file. Save it as plain text; of archives, only gzip is read.")
    return io.StringIO(text.replace("\r\r\n", "\n"), newline=None)


def _begins_as(data: bytes, encoding: str) -> bool:
    """Return whether the data, in this encoding, begin with a byte order mark or an ASCII character."""
    first = data[:4].decode(encoding, errors="replace")[:1]
    return first == "\ufeff" or "\0" < first < "\x80"
