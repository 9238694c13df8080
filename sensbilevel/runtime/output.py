"""Output files: checked before the work starts, and written whole or not at all."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sensbilevel.errors import OptionError

FilePath = str | os.PathLike[str]


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise OptionError(f"Expected the path of a file, not {path!r}.")
    return Path(os.path.expanduser(path))


def check_writable(path: FilePath) -> None:
    """Raise OptionError unless `write_atomically` could write `path`. What is there stays as it is."""
    with _explained(path):
        if (target := _target(path)) is not None:
            with _scratch_beside(target) as scratch:
                scratch.touch(exist_ok=False)


def write_atomically(path: FilePath, content: bytes) -> None:
    """Replace `path` with `content`, so that a reader or a crash finds either the old file or the new."""
    with _explained(path):
        if (target := _target(path)) is None:
            as_path(path).write_bytes(content)
            return
        with _scratch_beside(target) as scratch:
            with scratch.open("xb") as stream:
                with suppress(OSError):
                    scratch.chmod(stat.S_IMODE(target.stat().st_mode))
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(scratch, target)


def _target(path: FilePath) -> Path | None:
    """The file to replace, behind any links; None for a device or a pipe, which must be written in place."""
    given = as_path(path)
    if given.is_dir() or str(path).endswith(("/", os.sep)):
        raise OptionError(f"Cannot write {path}: it is a directory. Give the name of a file.")
    if given.exists() and not os.access(given, os.W_OK):
        raise OptionError(f"Cannot write {path}: it is read-only. Choose another file.")
    if given.exists() and not given.is_file():
        return None
    target = Path(os.path.realpath(given))
    if not target.parent.is_dir():
        raise OptionError(f"Cannot write {path}: there is no directory {target.parent}. Create it first.")
    return target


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
        raise OptionError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error
