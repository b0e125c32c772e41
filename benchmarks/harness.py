"""What the benchmarks share: options, timing with compilation apart, and the report."""

from __future__ import annotations

import argparse
import json
import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from rich.console import Console
from rich.table import Table

Row = dict[str, Any]


def options(description: str | None, **extra: Any) -> argparse.Namespace:
    """Parse the command line, select the device, and switch to float64."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", help="a JAX platform: cpu, gpu or tpu")
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"))
    for name, settings in extra.items():
        parser.add_argument(f"--{name}", **settings)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_default_device", jax.devices(args.device)[0])
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def timed(fn: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(fn(*args))
    return result, time.perf_counter() - start


def compiled(fn: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """`fn` ready to run, and the seconds that tracing and compiling took."""
    start = time.perf_counter()
    ready = jax.jit(fn).lower(*args).compile()
    return ready, time.perf_counter() - start


def sampled(fn: Callable[..., Any], runs: int) -> tuple[list[Any], float, float]:
    """`fn(key)` for `runs` keys, its median warm time, and the time of its compilation."""
    keys = list(jax.random.split(jax.random.key(0), runs))
    ready, compile_seconds = compiled(fn, keys[0])
    values, seconds = zip(*(timed(ready, key) for key in keys), strict=True)
    return list(values), float(np.median(seconds)), compile_seconds


def accuracy(method: str, setting: str, fn: Callable[..., Any], truth: float, runs: int) -> Row:
    """The root mean square error of `fn(key)` over `runs` keys, and its median warm time."""
    found, seconds, compile_seconds = sampled(fn, runs)
    values = np.array(found)
    return {
        "method": method,
        "setting": setting,
        "compile s": compile_seconds,
        "warm s": seconds,
        "rmse": np.sqrt(np.mean((values - truth) ** 2)),
        "mean error": np.mean(values - truth),
    }


def plot_errors(path: Path, panels: dict[str, list[Row]]) -> None:
    figure = Figure(figsize=(5.6 * len(panels), 4), layout="constrained")
    all_axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, rows) in zip(all_axes, panels.items(), strict=True):
        for method in dict.fromkeys(row["method"] for row in rows):
            points = [(row["warm s"], row["rmse"]) for row in rows if row["method"] == method]
            axes.loglog(*zip(*points, strict=True), "o-", label=method)
        axes.set(title=title, xlabel="warm time (s)", ylabel="root mean square error")
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=100)


def report(args: argparse.Namespace, name: str, tables: dict[str, list[Row]]) -> None:
    """Print the tables, and save them with a description of the machine."""
    for title, rows in tables.items():
        table = Table(*rows[0], title=title)
        for row in rows:
            table.add_row(*(f"{x:.4g}" if isinstance(x, float) else str(x) for x in row.values()))
        Console(width=130, markup=False).print(table)
    machine = {
        "device": jax.devices(args.device)[0].device_kind,
        "cores": os.cpu_count(),
        "system": platform.platform(),
        "python": platform.python_version(),
        "jax": jax.__version__,
    }
    text = json.dumps({"machine": machine, **tables}, indent=1, default=float)
    (args.output / f"{name}.json").write_text(text + "\n")
