"""The model as users state it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import numpy as np

from jaxcis._common.arguments import hashable
from jaxcis._model.process import Coefficient, Map, Params, Process
from jaxcis._model.support import is_interval, parse_interval, parse_support


@dataclass(frozen=True, eq=False)
class SDE:
    """The diffusion dX = drift(t, X, params) dt + diffusion(t, X, params) dB.

    Both coefficients must be smooth in the state, and the noise must reach every direction.

    Attributes:
        drift: `drift(t, x, params)` of shape (d,), for `x` of shape (d,) and absolute time `t`.
        diffusion: `diffusion(t, x, params)`: a scalar or (d,) for independent noises, or a
            matrix (d, m) with m >= d.
        support: "real", "positive", a pair (low, high), or a list with one per coordinate.
        constraints: The same for the parameters that `fit` moves, laid out like `params`.
            Entries that are left out are free.
        coordinates: A pair of mutually inverse smooth maps, `to(x, params)` and
            `back(z, params)`, to sample in instead of the logarithms that `support` implies.
            Inputs and results stay in the original coordinates.
        guess: `guess(x, y, dt)` gives `fit` its start from the observed moves x → y, NumPy
            arrays of shape (n, d), and their durations (n,).
        name: What summaries call the model.
        equation: The model in one line, for summaries.

    Example:
        >>> cir = SDE(
        ...     lambda t, x, p: p["kappa"] * (p["theta"] - x),
        ...     lambda t, x, p: p["sigma"] * x**0.5,
        ...     support="positive",
        ...     constraints={"sigma": "positive"},
        ... )
    """

    drift: Coefficient
    diffusion: Coefficient
    _: KW_ONLY
    support: Any = "real"
    constraints: Any = None
    coordinates: tuple[Map, Map] | None = None
    guess: Callable[[np.ndarray, np.ndarray, np.ndarray], Params] | None = None
    name: str = ""
    equation: str = ""
    _process: Process = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("drift", "diffusion"):
            if not callable(getattr(self, name)):
                raise ValueError(
                    f"{name} must be a function of (t, x, params); got {getattr(self, name)!r}."
                )
        maps = self.coordinates
        if maps is not None and not (
            isinstance(maps, tuple | list) and len(maps) == 2 and all(map(callable, maps))
        ):
            raise ValueError(
                "coordinates must be a pair of functions, to(x, params) and back(z, params)."
            )
        for spec in jax.tree.leaves(self.constraints, is_leaf=is_interval):
            parse_interval(spec, "Each entry of constraints")
        process = Process(
            hashable(self.drift),
            hashable(self.diffusion),
            parse_support(self.support),
            (hashable(maps[0]), hashable(maps[1])) if maps else None,
        )
        object.__setattr__(self, "_process", process)


def process_of(sde: Any) -> Process:
    if not isinstance(sde, SDE):
        raise ValueError(f"sde must be a jaxcis.SDE(drift, diffusion); got {type(sde).__name__}.")
    return sde._process  # noqa: SLF001
