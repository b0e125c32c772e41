"""What a fit keeps for the questions that come after it, be it fresh or read from a file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcis._common.arguments import as_key
from jaxcis._common.text import printable
from jaxcis._data.observations import ObservedTransitions
from jaxcis._data.records import Records, moves_of
from jaxcis._model.parameters import ParameterSpace
from jaxcis._model.process import Params
from jaxcis._model.sde import SDE
from jaxcis._model.state_space import StateSpace
from jaxcis._montecarlo.estimate import Estimate

UNLIKE_STARTS = (
    "These models differ in how many coordinates of the first state have a flat prior or are "
    "conditioned on, so their likelihoods differ by an arbitrary amount. Give each the same number "
    "of None in initial."
)


@dataclass(frozen=True, eq=False)
class FitState:
    name: str
    equation: str
    data: ObservedTransitions | Records
    space: ParameterSpace
    x: np.ndarray
    """The estimates of the parameters that move."""
    mc_error: np.ndarray
    logs: np.ndarray
    """(n,) the transitions' log-densities at `x`."""
    score_products: np.ndarray
    """(p, p) the sum of the outer products of their gradients."""
    key: Array
    settings: dict[str, Any]
    sde: SDE | StateSpace | None
    """None for a saved fit that was loaded without its model; `surface` is then None too."""
    surface: Any
    """The `SampledSurface` that the fit ended on."""
    document: dict[str, Any] | None = None
    """What a loaded fit was read from."""

    @property
    def likelihood(self) -> Any:
        """The fit's own `Likelihood`."""
        if self.surface is None:
            raise ValueError(
                "This needs the model, and a saved fit holds no code. Load it with "
                "Fit.load(path, sde), adding like=init if the parameters are a class of your own."
            )
        return self.surface.likelihood

    @property
    def params(self) -> Params:
        return self.space.tree(self.x)

    @property
    def flat_priors(self) -> int:
        """The coordinates of the first state on which the likelihood is, in effect, conditional."""
        if isinstance(self.data, Records):
            return self.settings.get("flat_priors", 0)
        return self.data.x.shape[1]

    def transitions(self, purpose: str) -> ObservedTransitions:
        """The data, for a `purpose` that needs a series which is observed in full."""
        if isinstance(self.data, Records):
            raise ValueError(
                f"{purpose} needs a model that is observed in full, with no covariates or doses. "
                "Profiles, residuals, forecasts and states work for any model."
            )
        return self.data

    def index(self, name: str) -> int:
        if name not in self.space.names:
            fitted = ", ".join(map(printable, self.space.names))
            raise ValueError(f"{name!r} is not among the fitted parameters: {fitted}.")
        return self.space.names.index(name)

    def key_for(self, key: Any, purpose: int) -> Array:
        """The user's key, or one that follows from the fit's own and that the fit never used."""
        return jax.random.fold_in(self.key, (1 << 30) + purpose) if key is None else as_key(key)


class Solution(NamedTuple):
    """All that a `Fit` is made from."""

    state: FitState
    covariance: np.ndarray
    log_likelihood: Estimate
    converged: bool
    warnings: tuple[str, ...]


def require_same_data(states: Sequence[FitState]) -> None:
    first, *others = (moves_of(state.data) for state in states)
    for data in others:
        same = all(np.array_equal(a, b, True) for a, b in ((data.x, first.x), (data.y, first.y)))
        # The unit of time changes no density, so steps in proportion are the same data.
        if not (same and np.allclose(data.dt / data.dt.sum(), first.dt / first.dt.sum(), 1e-6, 0)):
            raise ValueError(
                f"These fits are of different {'times' if same else 'data'}, so their likelihoods "
                "cannot be compared. Fit every model to the same times and values, in one unit."
            )
