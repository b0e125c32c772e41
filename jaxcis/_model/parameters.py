"""Parameters as one flat vector, with their names, their bounds and which of them move."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcis._common.arguments import as_numbers
from jaxcis._model.process import Params
from jaxcis._model.support import REAL, Interval, is_interval, parse_interval


@dataclass(frozen=True)
class ParameterLayout:
    """Builds the pytree from the moving entries and a full vector that supplies the others."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    moving: tuple[int, ...]
    is_dict: bool

    def __call__(self, vector: Any, full: Any) -> Params:
        """On the host, both may have leading axes, which every leaf then has too."""
        if len(self.moving) == full.shape[-1]:
            return self.tree(vector)
        if not isinstance(vector, np.ndarray):
            return self.tree(jnp.asarray(full).at[np.array(self.moving)].set(vector))
        full = np.array(full)
        full[..., list(self.moving)] = vector
        return self.tree(full)

    def tree(self, full: Any) -> Params:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        leaves = [
            full[..., end - math.prod(shape) : end].reshape(full.shape[:-1] + shape)[()]
            for end, shape in zip(ends, self.shapes, strict=True)
        ]
        tree = self.structure.unflatten(leaves)
        return dict(tree) if self.is_dict else tree


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """`names` and `intervals` describe the moving entries; `full` holds every entry's start."""

    layout: ParameterLayout
    full: np.ndarray
    all_names: tuple[str, ...]
    intervals: tuple[Interval, ...]

    @classmethod
    def of(cls, init: Params, constraints: Any, fixed: Any = None) -> ParameterSpace:
        # JAX sorts the keys of a dict; tables should keep the user's order.
        is_dict = type(init) is dict
        leaves, structure = jax.tree.flatten_with_path(OrderedDict(init) if is_dict else init)
        arrays = [as_numbers(leaf, f"init{jax.tree_util.keystr(path)}") for path, leaf in leaves]
        if not sum(array.size for array in arrays):
            raise ValueError("init holds no parameter to fit.")
        entries = [
            (_keys(path), index)
            for (path, _), array in zip(leaves, arrays, strict=True)
            for index in np.ndindex(*array.shape)
        ]
        names = tuple(_name(*entry) for entry in entries)
        full, held = _hold(np.concatenate([array.ravel() for array in arrays]), names, fixed)
        moving = tuple(int(i) for i in np.flatnonzero(~held))
        intervals = _intervals(constraints, [(*keys, *map(str, i)) for keys, i in entries], names)
        for i, (name, value, interval) in enumerate(zip(names, full, intervals, strict=True)):
            if not (interval.contains(value) or (held[i] and value in interval)):
                raise ValueError(
                    f"{name} = {value:g} lies outside its constraint {interval}. Start inside it."
                )
        layout = ParameterLayout(structure, tuple(array.shape for array in arrays), moving, is_dict)
        return cls(layout, full, names, tuple(intervals[i] for i in moving))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.all_names[i] for i in self.layout.moving)

    @property
    def start(self) -> np.ndarray:
        return self.full[list(self.layout.moving)]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array(self.intervals).T
        return low, high

    def holds(self, vector: np.ndarray) -> Any:
        """Whether it lies inside all the constraints."""
        return np.all((vector > self.bounds[0]) & (vector < self.bounds[1]), axis=-1)

    def filled(self, vector: np.ndarray, others: Any = None) -> np.ndarray:
        """The full vector, with `others` (by default their own values) for the fixed entries."""
        full = self.full.copy() if others is None else np.full_like(self.full, others)
        full[list(self.layout.moving)] = vector
        return full

    def named(self, vector: np.ndarray, others: Any = None) -> dict[str, float]:
        """The entries of `filled`, by name."""
        return dict(zip(self.all_names, self.filled(vector, others).tolist(), strict=True))

    def tree(self, vector: np.ndarray, others: Any = None) -> Params:
        return self.layout.tree(self.filled(vector, others))


def to_free(intervals: tuple[Interval, ...], vector: Any, xp: Any = np) -> Any:
    return _by_interval(Interval.to_free, intervals, vector, xp)


def from_free(intervals: tuple[Interval, ...], free: Any, xp: Any = np) -> Any:
    return _by_interval(Interval.from_free, intervals, free, xp)


def _by_interval(fn: Any, intervals: tuple[Interval, ...], x: Any, xp: Any) -> Any:
    """Along the last axis, one call for each distinct interval."""
    groups = {each: np.flatnonzero([i == each for i in intervals]) for each in intervals}
    parts = [fn(each, x[..., where], xp) for each, where in groups.items()]
    return xp.concatenate(parts, -1)[..., np.argsort(np.concatenate(list(groups.values())))]


def _keys(path: Any) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _name(keys: tuple[str, ...], index: tuple[int, ...]) -> str:
    return (".".join(keys) or "params") + (f"[{','.join(map(str, index))}]" if index else "")


def _hold(full: np.ndarray, names: tuple[str, ...], fixed: Any) -> tuple[np.ndarray, np.ndarray]:
    held = np.zeros(len(full), bool)
    fixed = [fixed] if isinstance(fixed, str) else () if fixed is None else fixed
    if not isinstance(fixed, Iterable):
        raise ValueError(f"fixed must map names to values, or list names; got {fixed!r}.")
    for name in fixed:
        match = np.array([n == name or n.startswith((f"{name}[", f"{name}.")) for n in names])
        if not match.any():
            raise ValueError(f"Cannot fix {name!r}: the parameters are {', '.join(names)}.")
        if isinstance(fixed, Mapping):
            value = as_numbers(fixed[name], f"fixed[{name!r}]").ravel()
            if value.size not in (1, match.sum()):
                raise ValueError(f"fixed[{name!r}] needs {match.sum()} value(s); got {value.size}.")
            full[match] = value
        held |= match
    if held.all():
        raise ValueError("Every parameter is fixed. To evaluate the model, use log_likelihood.")
    return full, held


def _intervals(constraints: Any, paths: list[tuple[str, ...]], names: Any) -> list[Interval]:
    intervals = [REAL] * len(paths)
    for path, spec in jax.tree.flatten_with_path(constraints, is_leaf=is_interval)[0]:
        prefix = _keys(path)
        match = [i for i, each in enumerate(paths) if each[: len(prefix)] == prefix]
        if not match:
            raise ValueError(
                f"constraints names {'.'.join(prefix)!r}, "
                f"but the parameters are {', '.join(names)}."
            )
        for i in match:
            intervals[i] = parse_interval(spec, "Each entry of constraints")
    return intervals
