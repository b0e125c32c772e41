"""A fit as a JSON file. The file holds numbers and text only: reading it runs nothing it names."""

from __future__ import annotations

import dataclasses
import json
import os
import platform
from importlib import metadata
from typing import Any

import jax
import numpy as np

from jaxcis import _version, models
from jaxcis._common.atomic import atomic_write
from jaxcis._common.documents import to_json
from jaxcis._common.text import printable
from jaxcis._data.observations import ObservedTransitions, Rows
from jaxcis._estimators.allocation import Allocation, Job
from jaxcis._fitting.state import FitState, Solution
from jaxcis._methods import choice
from jaxcis._methods.midpoint import Midpoint
from jaxcis._model.parameters import ParameterSpace
from jaxcis._model.sde import SDE, process_of
from jaxcis._model.support import parse_interval
from jaxcis._montecarlo.advice import fitting_remedies
from jaxcis._montecarlo.estimate import Diagnostics, Estimate
from jaxcis._montecarlo.flags import Flag
from jaxcis._montecarlo.policy import Effort

FORMAT, VERSION = "jaxcis-fit", 1
_MAX_BYTES = 1_000_000_000
_PROBES = 8
_DAMAGE = (
    KeyError,
    IndexError,
    TypeError,
    ValueError,
    AttributeError,
    OverflowError,
    RecursionError,
)


def save(
    path: str | os.PathLike[str], state: FitState, value: Estimate, figures: dict[str, Any]
) -> None:
    """`value` is the log-likelihood, and `figures` are what a reader of the file sees first."""
    document = state.document or _document(state, value, figures)
    # A line for each entry keeps the figures at the top readable, and the long arrays compact.
    lines = (f"  {to_json(name)}: {to_json(value, None)}" for name, value in document.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="ascii")


def load(path: str | os.PathLike[str], sde: SDE | None, like: Any) -> Solution:
    document, name = _read(path), repr(os.fspath(path))
    if sde is not None:
        process_of(sde)
    template = None if like is None else ParameterSpace.of(like, None)
    try:
        fit = _fit(document, template)
        if sde is None and document["state"]["built_in"] in models.__all__:
            sde = getattr(models, document["state"]["built_in"])
        if sde is None or (like is None and document["state"]["layout"] is None):
            return fit
        state = dataclasses.replace(fit.state, sde=sde)
        probes = _numbers(document["state"]["probes"], (-1,))
        paths = _paths(document["state"]["paths"], state)
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else printable(error)
        raise ValueError(f"Cannot load {name}: {cause}. Save the fit again.") from None
    if not _same_model(state, probes):
        raise ValueError(
            f"{name} was fitted with another model: the drift or the diffusion differs at its "
            "data. Pass the model that made it."
        )
    rate, unit, anchor, legs, counts, blur, key = paths
    job = Job(choice.for_density(sde, Midpoint(1, rate)), unit, None, state.space.layout)
    own = (state.likelihood.transitions, Effort(legs, blur, counts), key)
    allocation = Allocation(job, (anchor, state.space.full), *own)
    return fit._replace(state=dataclasses.replace(state, allocation=allocation))


# Writing


def _document(state: FitState, value: Estimate, figures: dict[str, Any]) -> dict[str, Any]:
    allocation = state.allocation
    data, stamps = state.data, state.data.rows.stamps
    assert allocation is not None
    versions = {"jaxcis": _version.VERSION, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy")}
    built_in = [name for name in models.__all__ if getattr(models, name) is state.sde]
    return {
        "format": FORMAT,
        "format_version": VERSION,
        **figures,
        "equation": state.equation,
        "data": data.description,
        "seed": state.settings.get("seed"),
        "key": _key_entry(state.key),
        "settings": {name: x for name, x in state.settings.items() if name != "seed"},
        "init": state.space.named(state.space.start),
        "versions": versions | {"platform": jax.default_backend()},
        "transitions": {
            **{name: getattr(data, name) for name in ("t0", "dt", "x", "y", "series")},
            "series_names": data.rows.names,
            "dates": np.asarray(stamps)[data.ends].astype(str) if data.dated else None,
            "log_density": state.logs,
        },
        "state": {
            "built_in": built_in[0] if built_in else None,
            "layout": _layout(state.params),
            "order": state.space.all_names,
            "constraints": state.space.intervals,
            "score_products": state.score_products,
            "diagnostics": value.diagnostics._asdict(),
            "effort": [value.num_points, value.num_paths, *dataclasses.astuple(value.method)],
            "probes": _probes(state),
            "paths": {
                "rate": allocation.job.method.settings.rate,
                "unit": allocation.job.granule,
                "anchor": allocation.params[0],
                "legs": allocation.effort.legs,
                "counts": allocation.effort.paths,
                "blur": allocation.effort.blur,
                "key": _key_entry(allocation.key),
            },
        },
    }


def _key_entry(key: jax.Array) -> dict[str, Any]:
    return {"impl": str(jax.random.key_impl(key)), "data": jax.random.key_data(key)}


def _layout(params: Any) -> Any:
    """The pytree's form, or None if it holds more than dicts with text keys, lists and tuples."""

    def form(node: Any) -> Any:
        if type(node) is dict and all(isinstance(name, str) for name in node):
            return ["dict", [[name, form(child)] for name, child in node.items()]]
        if type(node) in (list, tuple):
            return [type(node).__name__, [form(child) for child in node]]
        if isinstance(node, np.ndarray | np.generic):
            return ["array", node.shape]
        if node is None:
            return ["none", None]
        raise TypeError

    try:
        return form(params)
    except TypeError:
        return None


def _probes(state: FitState) -> np.ndarray:
    """The coefficients at a few observations, by which to know the model again."""
    rows = np.linspace(0, len(state.logs) - 1, _PROBES).astype(int)
    found = np.concatenate(
        [each.ravel() for each in state.likelihood.coefficients(state.x, rows)[:2]]
    )
    return np.where(np.isfinite(found), found, np.nan)


# Reading


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    name = repr(os.fspath(path))
    try:
        with open(os.path.expanduser(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > _MAX_BYTES:
                raise ValueError(f"{name} is over 1 GB, so it is not a saved fit.")
            raw = file.read(size or _MAX_BYTES)
    except OSError as error:
        raise ValueError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
    remedy = "Give a file written by Fit.save or by jaxcis fit --output."
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError) as error:
        ours = FORMAT.encode() in raw[:200]
        what = "is a saved fit that was cut short or damaged" if ours else "is not JSON"
        raise ValueError(f"{name} {what} ({printable(error)}). {remedy}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{name} is not a saved jaxcis fit. {remedy}")
    version = document.get("format_version")
    if isinstance(version, bool) or version != VERSION:
        newer = isinstance(version, int) and version > VERSION
        raise ValueError(
            f"{name} has format version {version!r}, and this jaxcis reads version {VERSION}. "
            + ("Upgrade jaxcis." if newer else remedy)
        )
    return document


def _fit(document: dict[str, Any], template: ParameterSpace | None) -> Solution:
    stored, space = document["state"], _space(document, template)
    count = len(space.names)
    x, errors = (_vector(document[entry], space.names) for entry in ("params", "mc_error"))
    if not np.all(np.isfinite(x) & (x >= space.bounds[0]) & (x <= space.bounds[1])):
        raise ValueError("an estimate is missing or outside its constraint")
    covariance = _numbers(document["covariance"], (count, count))
    covariance[np.diag(np.isnan(np.diag(covariance)))] = np.inf
    data = _transitions(document)
    state = FitState(
        name=_typed(document["model"], str),
        equation=_typed(document["equation"], str),
        data=data,
        space=space,
        x=x,
        mc_error=errors,
        logs=_numbers(document["transitions"]["log_density"], data.dt.shape),
        score_products=_numbers(stored["score_products"], (count, count)),
        key=_key(document["key"]),
        settings=document["settings"] | {"seed": document["seed"]},
        sde=None,
        allocation=None,
        document=document,
    )
    notes = tuple(_typed(text, str) for text in _typed(document["warnings"], list))
    return Solution(
        state, covariance, _estimate(document), _typed(document["converged"], bool), notes
    )


def _space(document: dict[str, Any], template: ParameterSpace | None) -> ParameterSpace:
    stored = document["state"]
    order = tuple(_typed(name, str) for name in stored["order"])
    if template is None:
        flat = stored["layout"] is None
        tree = dict.fromkeys(order, 0.0) if flat else _tree(stored["layout"], len(order))
        template = ParameterSpace.of(tree, None)
    if template.all_names != order:
        raise ValueError(
            f"its parameters are {', '.join(order)}, not {', '.join(template.all_names)}"
        )
    if unknown := [name for name in document["names"] if name not in order]:
        raise ValueError(f"it lists {unknown[0]!r} as fitted, which is not among its parameters")
    moving = tuple(order.index(name) for name in document["names"])
    intervals = tuple(parse_interval(pair, "a constraint") for pair in stored["constraints"])
    full = _vector(document["init"], order)
    if not moving or len(intervals) != len(set(moving)) or np.isnan(full).any():
        raise ValueError("its parameters, their starts and their constraints do not match")
    return ParameterSpace(
        dataclasses.replace(template.layout, moving=moving), full, order, intervals
    )


def _tree(form: Any, limit: int) -> Any:
    kind, content = form
    if kind == "array" and np.prod(content, dtype=float) <= limit:
        return np.zeros(_whole(content, (-1,), 0))
    if kind == "dict":
        return {name: _tree(child, limit) for name, child in content}
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(_tree(child, limit) for child in content)
    if kind != "none":
        raise ValueError("the layout of its parameters is not valid")
    return None


def _transitions(document: dict[str, Any]) -> ObservedTransitions:
    saved = document["transitions"]
    dt = _numbers(saved["dt"], (-1,))
    t0, x = _numbers(saved["t0"], dt.shape), _numbers(saved["x"], (len(dt), -1))
    y, series = _numbers(saved["y"], x.shape), _whole(saved["series"], dt.shape, 0)
    names, rows = tuple(_typed(name, str) for name in saved["series_names"]), np.arange(len(dt))
    dates = None if saved["dates"] is None else np.array(saved["dates"], "M8[us]").reshape(dt.shape)
    finite = all(np.isfinite(each).all() for each in (t0, dt, x, y))
    if not (finite and dt.min() > 0 and series.max() < max(len(names), 1)):
        raise ValueError("its transitions are not valid")
    return ObservedTransitions(
        t0=t0,
        dt=dt,
        x=x,
        y=y,
        series=series,
        num_observations=int(_whole(document["num_observations"], (), 2)),
        num_missing=int(_whole(document["num_missing"], (), 0)),
        warnings=(),
        time_unit=document["time_unit"],
        description=_typed(document["data"], str),
        rows=Rows(dates, series, rows, "transition", names),
        starts=rows,
        ends=rows,
    )


def _estimate(document: dict[str, Any]) -> Estimate:
    found, (points, paths, *method) = (document["state"][k] for k in ("diagnostics", "effort"))
    counts = ("overruns", "nonfinite", "flags")
    fields: list[Any] = [
        (_whole(found[name], (), 0) if name in counts else _numbers(found[name], ()))[()]
        for name in Diagnostics._fields
    ]
    figures: list[Any] = [
        *(_numbers(document[name], ())[()] for name in ("log_likelihood", "log_likelihood_stderr")),
        np.int64(points),
        np.bool_(found["flags"] == 0),
    ]
    remedies = fitting_remedies(bool(found["flags"] & Flag.WORK_LIMIT))
    return Estimate(*figures, Diagnostics(*fields), Midpoint(*method), int(paths), remedies)  # type: ignore[call-arg,arg-type]


def _paths(saved: dict[str, Any], state: FitState) -> tuple[Any, ...]:
    return (
        Midpoint(rate=saved["rate"]).rate,
        int(_whole(saved["unit"], (), 2)),
        _numbers(saved["anchor"], state.x.shape),
        _whole(saved["legs"], state.logs.shape, 1),
        _whole(saved["counts"], state.logs.shape, 1),
        _numbers(saved["blur"], state.logs.shape),
        _key(saved["key"]),
    )


def _same_model(state: FitState, probes: np.ndarray) -> bool:
    try:
        found = _probes(state)
    except _DAMAGE:
        return False
    return found.shape == probes.shape and np.allclose(found, probes, 1e-6, 0, equal_nan=True)


def _key(entry: dict[str, Any]) -> jax.Array:
    data = _whole(entry["data"], (-1,), 0).astype(np.uint32)
    return jax.random.wrap_key_data(jax.numpy.asarray(data), impl=_typed(entry["impl"], str))


def _vector(entry: dict[str, Any], names: tuple[str, ...]) -> np.ndarray:
    return _numbers([entry[name] for name in names], (len(names),))


def _numbers(entry: Any, shape: tuple[int, ...]) -> np.ndarray:
    """An array of this shape, in which -1 is any length. null becomes NaN."""
    array = np.array(entry, dtype=float)
    if array.ndim != len(shape) or any(
        n not in (-1, m) for n, m in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"an array has shape {array.shape} where {shape} belongs")
    return array


def _whole(entry: Any, shape: tuple[int, ...], least: int) -> np.ndarray:
    array = _numbers(entry, shape)
    if not np.all((array >= least) & (array < 2**53) & (array == np.floor(array))):
        raise ValueError(f"a count is not a whole number of at least {least}")
    return array.astype(np.int64)


def _typed(entry: Any, kind: type) -> Any:
    if not isinstance(entry, kind):
        raise ValueError(f"{str(entry)[:40]!r} stands where a {kind.__name__} belongs")
    return entry
