"""Find a model by its name in the catalogue, or as `file.py:name`."""

from __future__ import annotations

import dataclasses
import difflib
import hashlib
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from jaxcis import models
from jaxcis._model.sde import SDE
from jaxcis._model.state_space import StateSpace


def model_file(spec: str, folder: Path = Path()) -> Path | None:
    """The file that `spec` names, if it names one."""
    file, colon, _ = spec.rpartition(":")
    return folder / Path(file).expanduser() if colon and file.endswith(".py") else None


def find_model(spec: str, folder: Path = Path(), hidden: bool = False) -> Any:
    """The `SDE` that `spec` names, or if `hidden` perhaps a `StateSpace`.

    A file, relative to `folder`, is run as Python.
    """
    if (path := model_file(spec, folder)) is not None:
        return _from_file(path, spec.rpartition(":")[2], (SDE, StateSpace) if hidden else SDE)
    if (name := spec.lower().replace("-", "_")) in models.__all__:
        return getattr(models, name)
    if spec.endswith(".py"):
        raise ValueError(f"Name the model within the file too, as in {spec}:my_model.")
    near = difflib.get_close_matches(name, models.__all__, 1)
    raise ValueError(
        f"Unknown model {spec!r}.{f' Did you mean {near[0]!r}?' if near else ''} Choose one of "
        f"{', '.join(models.__all__)}, or give your own as file.py:name."
    )


def blame(error: BaseException) -> str | None:
    """Where in a model file `error` arose and what it says, if it arose in one."""
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).startswith(_PREFIX)
    ]
    if not frames:
        return None
    text = "".join(str(error).strip().splitlines()[:1])
    return f"{frames[-1][0]}, line {frames[-1][1]}: {type(error).__name__}: {text}"


_PREFIX = "_jaxcis_model_"


def _from_file(path: Path, name: str, kinds: Any) -> Any:
    found = vars(_run(path))
    if not isinstance(sde := found.get(name), kinds):
        others = ", ".join(key for key, value in found.items() if isinstance(value, kinds))
        problem = f"is a {type(sde).__name__}" if name in found else "is not defined"
        remedy = f"Its models are: {others}" if others else "Define it as jaxcis.SDE(...)"
        raise ValueError(f"In {path}, {name!r} {problem}. {remedy}.")
    return sde if sde.name else dataclasses.replace(sde, name=name)


def _run(path: Path) -> types.ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read the model file {str(path)!r}: {error.strerror}.") from None
    # Several models from one file run it once.
    name = _PREFIX + hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]
    if name in sys.modules:
        return sys.modules[name]
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    # Last on the path, so that the file can import its neighbours but they shadow no library.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        cause = blame(error) or f"{path}: {type(error).__name__}: {error}"
        raise ValueError(f"The model file failed. {cause}") from None
    return module
