"""The cache of compiled code, which the command line uses and Python programs may ask for.

Whoever can write to it can have code run, so it is used only if it is the user's alone.
"""

from __future__ import annotations

import contextlib
import glob
import os
import re
import stat
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_MAX_BYTES = 500_000_000


def keep_compiled(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, so that later runs of a program need not compile it again.

    This turns on JAX's persistent cache, for all the JAX code in the process. Call it before the
    first estimate. A later run still has to trace the model, but saves about half of a first call.

    Args:
        folder: Where to keep the code. What is found there gets executed, so nobody else must be
            able to write to it. By default it is the folder that JAX has been given, or else the
            command line's private one.

    Returns:
        The folder in use, or None if the cache is turned off, as by `JAXCIS_NO_CACHE=1`.

    Raises:
        ValueError: If the folder cannot be made or written to.

    Example:
        >>> import jaxcis as cis
        >>> cis.keep_compiled().is_dir()
        True
    """
    if folder is not None:
        path = Path(folder).expanduser()
        try:
            path.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"Cannot make the folder {str(path)!r}: {error.strerror}.") from None
        if not os.access(path, os.W_OK):
            raise ValueError(f"Cannot write to the folder {str(path)!r}. Choose another.")
        jax.config.update("jax_compilation_cache_dir", str(path))
    configure(True)
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if not (used := _folder_in_use()):
        raise ValueError("The usual folder is not private, or cannot be written to. Name another.")
    # JAX decides about its cache at the first compilation, which may be past.
    compilation_cache.reset_cache()
    return Path(used)


def _folder_in_use() -> str | None:
    return jax.config.values["jax_compilation_cache_dir"]


def configure(enabled: bool) -> None:
    """Point JAX at the cache, unless it is turned off or the user has set up JAX's own."""
    if not enabled or os.environ.get("JAXCIS_NO_CACHE", "").lower() not in ("", "0", "false"):
        jax.config.update("jax_enable_compilation_cache", False)
        return
    if not _folder_in_use():
        if (folder := private_folder()) is None:
            return
        prune(folder, _MAX_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # The many small programs add up to seconds.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def private_folder() -> Path | None:
    try:
        folder = platformdirs.user_cache_path("jaxcis", appauthor=False)
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid"):
            found = folder.lstat()
            if found.st_uid != os.getuid() or not stat.S_ISDIR(found.st_mode):
                return None
            if found.st_mode & 0o022:
                return None
            folder.chmod(found.st_mode & 0o700)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def prune(folder: Path, limit: int) -> None:
    """Delete the oldest entries beyond `limit` bytes."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        for found, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (limit := limit - found.st_size) < 0:
                path.unlink()


def absorbs(warning: str) -> bool:
    """Whether this is JAX's complaint about the cache, which costs time but changes no result."""
    found = re.match(r"Error (\w+) persistent compilation cache entry for '(.*?)'", warning)
    # JAX never replaces an entry, so one that an interruption cut short would stay for ever.
    if found and found[1] == "reading" and (folder := private_folder()):
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{glob.escape(found[2])}-*-cache"):
                path.unlink()
    return bool(found)
