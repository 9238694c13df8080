"""Output files: checked before the work starts, and written whole or not at all."""

import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path

from sensbilevel.errors import OptionError

FilePath = str | os.PathLike[str]

_STDOUT = 1
_STDERR = 2
_MAX_LINKS = 40  # Linux takes a longer chain for a loop
_DESCRIPTOR_PATH = re.compile(r"(?:/dev|/proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d{1,9})")

_real_stdout = [_STDOUT]  # the last entry leads to standard output, also while that is diverted


@contextmanager
def results_only() -> Iterator[None]:
    """Within the block, what a model file or a third-party method prints goes to standard error, in workers too."""
    with ExitStack() as undo, redirect_stdout(sys.stderr):
        with suppress(OSError):  # Either stream may be closed.
            undo.callback(os.close, kept := os.dup(_STDOUT))
            undo.callback(os.dup2, kept, _STDOUT)
            _real_stdout.append(kept)
            undo.callback(_real_stdout.pop)
            os.dup2(_STDERR, _STDOUT)
        yield


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise OptionError(f"Expected the path of a file, not {path!r}.")
    return Path(os.path.expanduser(path))


def check_writable(path: FilePath) -> None:
    """Raise OptionError unless `write_atomically` could write `path`. What is there stays as it is."""
    with _explained(path):
        if isinstance(target := _target(path), Path):
            with _scratch_beside(target) as scratch:
                scratch.touch(exist_ok=False)


def is_stream(path: FilePath) -> bool:
    """Whether writing adds to `path`, where a file would be replaced."""
    with _explained(path):
        return not isinstance(_target(path), Path)


def write_atomically(path: FilePath, content: bytes) -> None:
    """Replace `path` with `content`, so that a reader or a crash finds either the old file or the new.

    A stream is added to instead: it may be a log, and others go on writing to it.
    """
    with _explained(path):
        if not isinstance(target := _target(path), Path):
            for printed in (sys.stdout, sys.stderr):  # What was printed earlier comes first.
                with suppress(AttributeError, OSError, ValueError):
                    printed.flush()
            with open(as_path(path), "ab") if target is None else open(target, "wb", closefd=False) as stream:
                stream.write(content)
            return
        with _scratch_beside(target) as scratch:
            with scratch.open("xb") as stream:
                with suppress(OSError):
                    scratch.chmod(stat.S_IMODE(target.stat().st_mode))
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(scratch, target)


def _target(path: FilePath) -> Path | int | None:
    """The file to replace, behind any links; or our own open descriptor; or None for any other stream."""
    given = as_path(path)
    named = _named_descriptor(given)
    if named and named["process"] in (None, str(os.getpid())):
        descriptor = _real_stdout[-1] if int(named["number"]) == _STDOUT else int(named["number"])
        try:
            os.write(descriptor, b"")
        except OSError:
            raise OptionError(f"Cannot write {path}: it is not open for writing. Choose another file.") from None
        return descriptor
    for descriptor in (_real_stdout[-1], _STDERR):
        with suppress(OSError):
            if given.is_file() and os.path.samestat(given.stat(), os.fstat(descriptor)):
                return descriptor
    if given.is_dir() or str(path).endswith(("/", os.sep)):
        raise OptionError(f"Cannot write {path}: it is a directory. Give the name of a file.")
    if given.exists() and not os.access(given, os.W_OK):
        raise OptionError(f"Cannot write {path}: it is read-only. Choose another file.")
    if given.exists() and (named or not given.is_file()):
        return None
    target = Path(os.path.realpath(given))
    if not target.parent.is_dir():
        raise OptionError(f"Cannot write {path}: there is no directory {target.parent}. Create it first.")
    return target


def _named_descriptor(path: Path) -> re.Match[str] | None:
    """Links are followed one at a time, because `realpath` goes on through a descriptor to the file behind it."""
    for _ in range(_MAX_LINKS):
        path = Path(os.path.realpath(path.parent), path.name)
        if (named := _DESCRIPTOR_PATH.fullmatch(str(path))) or not path.is_symlink():
            return named
        path = path.parent / path.readlink()
    return None


@contextmanager
def _scratch_beside(target: Path) -> Iterator[Path]:
    # A rename is atomic only within one file system. tempfile would make the file private, whatever the umask.
    scratch = target.with_name(f".sensbilevel-{os.urandom(6).hex()}.tmp")
    try:
        yield scratch
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def _explained(path: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "Close any program that has it open, or choose" if isinstance(error, PermissionError) else "Choose"
        raise OptionError(f"Cannot write {path}: {error.strerror or error}. {remedy} another place.") from error
