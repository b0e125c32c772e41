"""Writing a file so that it is either complete or untouched."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise ValueError now if `path` could not be written later. Leaves nothing behind."""
    with _temporary_beside(path):
        pass


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that replaces `path` if the block succeeds.

    After any exception, KeyboardInterrupt included, `path` is as it was and the temporary file is
    gone. A failure of the file system, such as a full disk, is raised as ValueError.
    """
    with _temporary_beside(path) as (temporary, target):
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)


@contextmanager
def _temporary_beside(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    # Resolving keeps a symbolic link in place and replaces the file it points to.
    target = Path(os.path.realpath(os.path.expanduser(path)))
    temporary = target.parent / f".jaxcis-{secrets.token_hex(8)}{Path(path).suffix}"
    try:
        if problem := _obstacle(os.fspath(path), target):
            raise ValueError(f"Cannot write {os.fspath(path)!r}: {problem}.")
        temporary.touch(exist_ok=False)
        yield temporary, target
    except OSError as error:
        raise ValueError(
            f"Cannot write {os.fspath(path)!r}: {error.strerror or error}. Choose another place."
        ) from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def _obstacle(given: str, target: Path) -> str | None:
    if target.is_dir() or given.endswith(("/", os.sep)):
        return "it is a folder; give a file name"
    if not target.parent.is_dir():
        return f"the folder {str(target.parent)!r} does not exist; create it first"
    if target.exists() and not target.is_file():
        return "it is not a regular file; give a file name"
    if target.exists() and not os.access(target, os.W_OK):
        return "it is read-only; choose another name"
    return None
