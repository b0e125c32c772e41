"""What a user waits for in a new process, and on repeating a call, beside the first release."""

from __future__ import annotations

import contextlib
import glob
import importlib.util
import itertools
import json
import re
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import harness
import jax
import numpy as np
import release
from harness import Row

EXAMPLE = re.findall(r"```python\n(.*?)```", (release.ROOT / "README.md").read_text(), re.S)[0]
COLD = {
    "the README's fit": ["-m", "jaxcis", "fit", "treasury", "--model", "ckls", "--dt", "1/12"],
    "the README's Python example": ["-c", EXAMPLE],
    "that, with residuals and a forecast": ["-c", EXAMPLE + "fit.residuals(), fit.forecast([1.0])"],
}


def warm() -> Row:
    """The least seconds of the example's calls once they are compiled."""
    names: dict[str, Any] = {}
    with jax.enable_x64(False):
        exec(EXAMPLE, names)
        cis, sde, params, key, fit = (names[k] for k in ("cis", "sde", "params", "key", "fit"))
        data, point = cis.read_data("treasury", dt="1/12"), (4.0, 4.5, 1.0)

        def high(x: Any) -> Any:
            return x[0] > 5

        def value(params: Any, paths: int = 4096) -> Any:
            return cis.density(sde, params, *point, key=key, num_paths=paths).value

        compiled = jax.jit(value)
        calls = {
            "tuned density": lambda: cis.density(sde, params, *point, key=key, rtol=1e-3),
            "expectation": lambda: cis.expectation(sde, params, high, 4.0, 1.0, key=key),
            "gradient": lambda: jax.grad(value)(params),
            "fit": lambda: cis.fit(sde, data, init=params, key=key),
            "residuals": fit.residuals,
            "forecast": lambda: fit.forecast([1.0]),
            "density, 4,096 paths": lambda: value(params),
            "the same under jit": lambda: compiled(params),
            "density, 262,144 paths": lambda: value(params, 1 << 18),
        }
        found = {k: min(harness.timed(call)[1] for _ in range(8)) for k, call in calls.items()}
        with sized_for_a_gpu():
            jax.clear_caches()
            calls["fit"]()
            return found | {"round trips of the fit, at a GPU's sizes": round_trips(calls["fit"])}


@contextlib.contextmanager
def sized_for_a_gpu() -> Iterator[None]:
    """The work is cut as it would be on a GPU, but still runs here."""
    patches = {"jaxcis._numerics.hardware.is_cpu": False}
    if importlib.util.find_spec("jaxcis._estimators.plan"):
        patches = {f"jaxcis._estimators.{each}.chunk_size": 1 << 20 for each in ("plan", "chunks")}
    with contextlib.ExitStack() as stack:
        for name, value in patches.items():
            stack.enter_context(mock.patch(name, lambda devices=None, value=value: value))
        yield


def round_trips(call: Any) -> int:
    """How often the host starts compiled code, and then fetches a result."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            call()
        (path,) = glob.glob(f"{folder}/**/*.xplane.pb", recursive=True)
        planes = jax.profiler.ProfileData.from_file(path).planes
        events = sorted(
            (event.start_ns, event.name.startswith("Pjit"))
            for plane in planes
            for line in plane.lines
            for event in line.events
            if event.name.startswith(("PjitFunction", "np.asarray(jax.Array)"))
        )
    return sum(a[1] and not b[1] for a, b in itertools.pairwise(events))


def side_by_side(name: str, figures: Any) -> Row:
    before, now = np.median(figures, axis=0)
    return {"job": name, "release": before, "now": now, "ratio": now / before}


if __name__ == "__main__":
    args = harness.options(
        __doc__,
        repeats={"type": int, "default": 3},
        warm={"action": "store_true", "help": "print this version's warm times as JSON"},
    )
    if args.warm:
        warnings.simplefilter("ignore")
        print(json.dumps(warm()))
    else:
        pair = [release.measured(each, __file__, "--warm") for each in release.VERSIONS]
        again = [side_by_side(name, [[each[name] for each in pair]]) for name in pair[0]]
        turns = [release.VERSIONS] * args.repeats
        cold = [
            side_by_side(
                name, [[release.run(each, *command)[1] for each in turn] for turn in turns]
            )
            for name, command in COLD.items()
        ]
        harness.report(args, "first_calls", {"Whole process, s": cold, "Warm, s": again})
