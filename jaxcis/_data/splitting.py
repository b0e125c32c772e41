"""Take data apart into series that are to be fitted one by one."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxcis._data.arrays import is_pandas
from jaxcis._data.observations import Data, ObservedTransitions, as_data, as_transitions, part_of

Reader = Callable[[], ObservedTransitions]
"""Gives one series, or raises the error that concerns that series alone."""


def split(times: Any, values: Any, columns: bool) -> tuple[dict[str, Reader], tuple[str, ...]]:
    """The series by name, and the warnings that concern them all.

    With `columns`, each column is a series of its own rather than a coordinate.
    """
    if values is None and not isinstance(times, Data):
        times, values = None, times
    if not is_pandas(values) and getattr(values, "ndim", 0) == 3:
        values = list(values)
    if columns and getattr(values, "ndim", 0) == 2:
        frame = is_pandas(values)
        titles = map(str, values.columns if frame else range(values.shape[1]))
        each = (values.iloc[:, k] if frame else values[:, k] for k in range(values.shape[1]))
        own = (functools.partial(as_transitions, times, column) for column in each)
        return _named(zip(titles, own, strict=True)), ()
    if not (isinstance(values, Mapping) or _is_listed(values)):
        data = as_data(times, values)
        found = _named(_parts(data, columns))
        if len(found) == 1 and data.values[0].size > 1:
            raise ValueError(
                f"This is a single series with {data.values[0].size} coordinates. If each column "
                "is a series of its own, pass columns=True. Otherwise use jaxcis.fit, or pass a "
                "list of series."
            )
        return found, data.warnings
    if columns:
        raise ValueError("columns=True takes one table. For a list of series, leave it out.")
    names = list(values) if isinstance(values, Mapping) else list(range(len(values)))
    if not names:
        raise ValueError("values holds no series.")
    several = isinstance(times, Mapping) or _is_listed(times)
    if several and not (
        set(times) == set(names) if isinstance(times, Mapping) else len(times) == len(names)
    ):
        raise ValueError(f"There are {len(names)} series of values, so times needs one for each.")
    clocks = [
        times[k if isinstance(times, Mapping) else i] if several else times
        for i, k in enumerate(names)
    ]
    readers = (
        functools.partial(as_transitions, t, values[k]) for t, k in zip(clocks, names, strict=True)
    )
    return _named(zip(map(str, names), readers, strict=True)), ()


def _is_listed(items: Any) -> bool:
    """Whether this is a list of series, and not one of numbers or dates."""
    if not isinstance(items, list | tuple):
        return False
    nested = (isinstance(each, list | tuple | Data) or getattr(each, "ndim", 0) for each in items)
    return not items or any(nested)


def _parts(data: Data, columns: bool) -> Iterator[tuple[str, Reader]]:
    count = data.values.shape[1] if data.values.ndim > 1 else 1
    titles = data.columns if len(data.columns) == count else tuple(map(str, range(count)))
    labels = np.full(len(data.times), "", object) if data.series is None else data.series
    # The rows of a series follow each other.
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    quiet = dataclasses.replace(data, warnings=())
    for first, end in zip(starts, [*starts[1:], len(labels)], strict=True):
        for k in range(count) if columns else [None]:
            name = ": ".join(filter(None, [str(labels[first]), "" if k is None else titles[k]]))
            yield name or "0", functools.partial(part_of, quiet, np.arange(first, end), k)


def _named(pairs: Any) -> dict[str, Reader]:
    """Two columns may have one title, and both must be kept."""
    found: dict[str, Reader] = {}
    for name, reader in pairs:
        unique, copies = name, 1
        while unique in found:
            copies += 1
            unique = f"{name} #{copies}"
        found[unique] = reader
    return found
