"""What the built-in models share: the check of their dimension, and correlated noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._model.sde import SDE

Formula = Callable[[Any, Any], Any]


def built_in(
    name: str,
    equation: str,
    drift: Formula,
    diffusion: Formula,
    guess: Callable[[np.ndarray, np.ndarray, np.ndarray], dict[str, Any]],
    *,
    dim: int | None = 1,
    support: Any = "real",
    positive: str,
    **intervals: Any,
) -> SDE:
    """A model with coefficients `(x, params)` that refuses states of another dimension.

    `positive` names the positive parameters, and `intervals` bounds others.
    """

    def check(shape: tuple[int, ...]) -> None:
        # JAX would clamp an index that is out of range, and broadcast a scalar model.
        received = shape[-1] if shape else 1
        if dim is not None and received != dim:
            raise ValueError(
                f"The model {name} has {dim} coordinate{'s' * (dim > 1)}, but the state has "
                f"{received}. Choose {dim} column{'s' * (dim > 1)} of the data, or another model."
                + " If the others are hidden, use a StateSpace (--observed)."
                * (received < dim)
            )

    def coefficient(formula: Formula) -> Callable[[Any, Any, Any], Any]:
        def checked(t: Any, x: Any, params: Any) -> Any:
            check(np.shape(x))
            return formula(x, params)

        return checked

    def start(x: np.ndarray, y: np.ndarray, dt: np.ndarray) -> dict[str, Any]:
        x, y, dt = (np.asarray(each, dtype=float) for each in (x, y, dt))
        check(x.shape)
        found = guess(x[:, 0], y[:, 0], dt) if dim == 1 else guess(x, y, dt)
        return {key: value if np.ndim(value) else float(value) for key, value in found.items()}

    return SDE(
        coefficient(drift),
        coefficient(diffusion),
        support=support,
        constraints=dict.fromkeys(positive.split(), "positive") | intervals,
        guess=start,
        name=name,
        equation=equation,
    )


def correlated(scales: Any, rho: Any) -> Array:
    """The lower triangular σ of noises with these `scales` and partial correlations `rho`.

    `rho` lists the pairs (2, 1), (3, 1), (3, 2), ..., each given the noises before both. Any
    values in (-1, 1) make a valid correlation matrix, and every such matrix arises once.
    """
    dim, rows = len(scales), []
    for i in range(dim):
        row, left = [], scales[i]
        for j in range(i):
            partial = rho[i * (i - 1) // 2 + j]
            row.append(left * partial)
            left = left * jnp.sqrt(1 - partial**2)
        rows.append([*row, left] + [0.0] * (dim - 1 - i))
    return jnp.array(rows)


def sized(params: Any, name: str, x: Array) -> Array:
    """An array parameter of a model of any dimension, which must fit the state `x`."""
    dim, value = len(x), jnp.asarray(params[name])
    shape = {"kappa": (dim, dim), "rho": (dim * (dim - 1) // 2,)}.get(name, (dim,))
    if value.shape != shape and not (value.ndim == 0 and np.prod(shape) == 1):
        raise ValueError(
            f"params['{name}'] must have shape {shape} for a state with {dim} coordinate(s); "
            f"it has shape {value.shape}."
        )
    return value.reshape(shape)
