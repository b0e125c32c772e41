"""A model, its data and its parameters, checked and ready to be fitted."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcis._estimators import derivatives, inputs
from jaxcis._estimators.advice import Remedies, explain
from jaxcis._estimators.flags import Flag
from jaxcis._estimators.inspection import Findings, inspect
from jaxcis._estimators.preparation import prepare
from jaxcis._estimators.transitions import Span
from jaxcis._inference.space import Layout, Space
from jaxcis._model.observations import Transitions
from jaxcis._model.process import Params, Process
from jaxcis._model.sde import SDE
from jaxcis._model.text import counted

_BUCKET = 1024


@dataclass(frozen=True, eq=False)
class Problem:
    sde: SDE
    data: Transitions
    spans: Span
    space: Space

    @classmethod
    def of(cls, sde: SDE, data: Transitions, init: Params, fixed: Any) -> Problem:
        spans = inputs.spans_of(inputs.process_of(sde), data, np.float64)
        if len(still := np.flatnonzero(np.all(data.x == data.y, axis=0))):
            which = f"Coordinate {still[0]} of the series" if data.x.shape[1] > 1 else "The series"
            raise ValueError(f"{which} is constant, so no diffusion can have produced it.")
        _require_more(data, 1)
        if init is None:
            if sde.guess is None:
                raise ValueError("This model has no guess of its own. Give a start: init=params.")
            init = sde.guess(data.x, data.y, data.dt)
        space = Space.of(init, sde.constraints, fixed)
        _require_more(data, len(space.names))
        problem = cls(sde, data, spans, space)
        params, padded = space.tree(space.start), problem._padded()
        flags = prepare(sde._process, True, params, padded, problem._where).findings.flags
        # No optimiser or sampler can do anything with wrong gradients.
        if np.any(np.asarray(flags) & Flag.DERIVATIVE):
            raise ValueError(explain(Flag.DERIVATIVE, Remedies(""))[0])
        if _wrong_scores(sde._process, space.layout, params, padded):
            cause = explain(Flag.DERIVATIVE, Remedies(""))[0]
            raise ValueError(f"{cause} To hold a parameter, name it in fixed.")
        return problem

    def findings(self, x: np.ndarray) -> Findings:
        found = inspect(self.sde._process, True, self.space.tree(x), self._padded())
        return Findings(*(np.asarray(each)[: len(self.spans.t)] for each in found))

    def _padded(self) -> Span:
        """Series of similar length then share their compiled code."""
        count = len(self.spans.t)
        index = np.minimum(np.arange(-(-count // _BUCKET) * _BUCKET), count - 1)
        return Span(*(each[index] for each in self.spans))

    def _where(self, i: int) -> str:
        return f"With the starting parameters, at {self.data.row(i, True)}"


def _wrong_scores(process: Process, layout: Layout, params: Params, spans: Span) -> bool:
    """Whether the model's derivative in a parameter that moves disagrees with its values."""
    return derivatives.has_own_rules(process, params, spans) and bool(
        _probe_params(process, layout, params, spans)
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _probe_params(process: Process, layout: Layout, params: Params, spans: Span) -> Array:
    moving = np.isin(np.arange(sum(map(math.prod, layout.shapes))), layout.moving)
    return derivatives.wrong_in_params(process, params, spans, layout.tree(moving))


def _require_more(data: Transitions, count: int) -> None:
    if len(data.dt) <= count:
        raise ValueError(
            f"{counted(data.num_observations, 'observation')} give only "
            f"{counted(len(data.dt), 'transition')}. A fit needs more transitions than it has "
            "parameters: use a longer series, or hold some parameters fixed."
        )
