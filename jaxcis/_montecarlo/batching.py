"""Run many independent units of work in bounded memory, on one device or several.

`map_units` does so inside compiled code, for a number of units that is fixed beforehand. `batches`
does so from the host, in calls of one shape, so that a new number of units needs no compilation.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxcis._common import progress
from jaxcis._numerics import hardware, meshes, threads
from jaxcis._numerics.hardware import Devices, batch_size, chunk_size

_IN_FLIGHT = 16


def as_devices(devices: Any) -> Devices:
    if devices is None:
        return None
    listed = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else ()
    if not listed or not all(isinstance(each, jax.Device) for each in listed):
        raise ValueError(f"devices must be a list such as jax.devices(); got {devices!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError("devices names a device twice; list each once.")
    return listed


def units_per_batch(cost: int, paths: float, devices: Devices) -> int:
    """How many units of `cost` paths fill one call on every device, in a run of so many `paths`."""
    return max(1, batch_size(paths, devices) // cost) * len(devices or [0])


def batches(count: int, width: int) -> Iterator[tuple[np.ndarray, int]]:
    """Ids 0 to `count` - 1, `width` at a time, and how many are real: the last is repeated."""
    for first in range(0, count, width):
        ids = np.minimum(first + np.arange(width, dtype=np.int64), count - 1)
        yield ids, min(width, count - first)


def in_batches(
    run: Callable[[np.ndarray, int], Any],
    count: int,
    width: int,
    rows: int = 1,
    staged: bool = False,
) -> Any:
    """`run(ids, real)` for each of `batches`, joined along the first axis without the padding.

    The result has `rows` entries for each id. If `run` calls only `staged` programs, each of which
    takes one core of a CPU, then several batches are run at once.
    """
    calls = (functools.partial(run, *each) for each in batches(count, width))
    found: Iterator[Any] = (call() for call in calls)
    if staged and count > width and hardware.is_cpu():
        found = threads.side_by_side(functools.partial(_fetched, call) for call in calls)
    parts = []
    for part in found:
        parts.append(part)
        progress.report_share(min(len(parts) * width, count), count)
        # Fetching a few results at a time lets the host and the device overlap, in bounded memory.
        if len(parts) % _IN_FLIGHT == 0:
            parts[-_IN_FLIGHT:] = jax.device_get(parts[-_IN_FLIGHT:])
    rest = len(parts) - len(parts) % _IN_FLIGHT
    parts[rest:] = jax.device_get(parts[rest:])
    return jax.tree.map(lambda *each: np.concatenate(each)[: count * rows], *parts)


def _fetched(call: Callable[[], Any]) -> Any:
    return jax.device_get(call())


def map_units(
    fn: Callable[[Any, Array], Any], shared: Any, count: int, cost: int, devices: Devices
) -> Any:
    """`fn(shared, ids)` for ids 0 to `count` - 1, a chunk at a time; a unit holds `cost` paths.

    `fn` must derive its randomness from the ids, so that chunks and devices change nothing.
    """
    if count >= 2**31:
        raise ValueError("This is too many paths for one call; split the work over several keys.")
    mesh, axes = _mesh(shared, devices)
    workers = math.prod(mesh.shape[axis] for axis in axes)
    rounds = -(-count // (workers * max(1, chunk_size(devices) // cost)))
    width = -(-count // (workers * rounds))

    def work(shared: Any, starts: Array) -> Any:
        def chunk(start: Array) -> Any:
            # Padding repeats the last unit, so it is as harmless as any other.
            return fn(shared, jnp.minimum(start + jnp.arange(width, dtype=jnp.int32), count - 1))

        # A gradient recomputes each chunk rather than keep them all.
        out = jax.lax.map(jax.checkpoint(chunk) if rounds > 1 else chunk, starts)
        return jax.tree.map(lambda x: x.reshape(rounds * width, *x.shape[2:]), out)

    starts = width * jnp.arange(workers * rounds, dtype=jnp.int32)
    return jax.tree.map(lambda x: x[:count], _shard(work, mesh, axes, shared, starts))


def _mesh(shared: Any, devices: Devices) -> tuple[Any, tuple[Any, ...]]:
    """The mesh to spread the work over, and its axes that are free for that."""
    if not devices:
        return None, ()
    # One computation has one set of devices, so a caller's mesh takes the place of the list.
    if not (mesh := meshes.mesh_of(shared)).empty:
        return mesh, () if mesh.manual_axes else mesh.axis_names
    return Mesh(np.array(devices), ("units",)), ("units",)


def _shard(work: Callable[..., Any], mesh: Any, axes: Any, shared: Any, starts: Array) -> Any:
    if not axes:
        return work(shared, starts)

    def part(shared: Any, starts: Array) -> Any:
        own = starts.reshape(mesh.size, -1)[jax.lax.axis_index(axes)]
        # Every device ends with all results, and so sums them in the order that one device would.
        return jax.lax.all_gather(work(shared, own), axes, tiled=True)

    whole = PartitionSpec()
    spread = jax.shard_map(part, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(shared, starts)
