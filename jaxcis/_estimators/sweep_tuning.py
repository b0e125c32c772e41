"""Choose the legs and the paths for a model with hidden states, by the ordinary tuner."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcis._estimators import sweep_plans
from jaxcis._estimators.replicates import Replicates
from jaxcis._estimators.sweep_plans import planned
from jaxcis._estimators.sweeps import POINTS_PER_PATH, Sweeps
from jaxcis._latent.setting import Setting, Smoothing
from jaxcis._montecarlo.flags import Flag
from jaxcis._montecarlo.policy import Effort, Evidence, Limits
from jaxcis._montecarlo.tuning import Tuned, tune

# More legs are tried if bridges are rougher than this, on average or anywhere.
_ROUGH = (0.5, 4.0)
# Or if they are the main source of noise in a run that would need so many of them.
_DEAR, _DEAR_GRADIENTS = 4_000_000, 500_000
# Below this variance of their logarithms, more replicates of drawn points beat larger ones.
_SCATTERED = 1.5


def tuned(
    first: Sweeps,
    params: Any,
    excess: Callable[[Sweeps, Replicates], float],
    max_points: int,
    doomed: bool,
    keep_pilots: bool,
) -> Tuned:
    """Raise the legs and the paths of `first`. The result is the last `Sweeps` and their run.

    To the tuner the whole series is one item, whose legs are a multiple of the first ones. That
    doubles where the tuner quadruples, because links that are tighter than need be mix less well.
    """
    start = first.setting
    loses_lattice = start.needs_one_leg and start.legs == 1
    most = _DEAR if start.layout is None else _DEAR_GRADIENTS

    @functools.cache
    def on_legs(multiple: int) -> tuple[Setting, Smoothing]:
        setting = dataclasses.replace(start, legs=start.legs * round(multiple**0.5))
        return (start, first.smoothing) if multiple == 1 else (setting, setting.searched(params))

    # For each number of legs: what a pilot found, and a size of replicate that mixes well enough.
    roughness: dict[int, np.ndarray | None] = {}
    enough: dict[int, int | None] = {}

    def run(_: np.ndarray, effort: Effort, number: int) -> tuple[Evidence, Any]:
        multiple, paths = int(effort.legs[0]), -(-int(effort.paths[0]) // POINTS_PER_PATH)
        key, pilot = jax.random.fold_in(first.key, number), 0
        own = (*on_legs(multiple), paths, key, first.devices, first.with_states)
        sweeps = planned(*own, enough.get(multiple))
        if roughness.get(multiple) is None:
            roughness[multiple], pilot = sweep_plans.roughness_of(sweeps, params)
        sweeps = sweep_plans.revisiting(sweeps, roughness[multiple])
        found = sweeps.run(params)
        summary, rough = found.densities.summary, found.health.roughness.mean(0)
        flags = summary.diagnostics.flags | np.bitwise_or.reduce(found.faults)
        mixes = found.scatter < _SCATTERED and not np.any(flags & Flag.FEW_PATHS)
        enough[multiple] = sweeps.layout.size if mixes else None
        wild = not (rough.mean() < _ROUGH[0] and rough.max() < _ROUGH[1])
        evidence = Evidence.of(excess(sweeps, found), summary)
        # Twice the legs leave about an eighth of the bridges' variance, and the rest as it was.
        dear = evidence.excess[0] * effort.paths[0] * len(rough) > most
        variance = np.sum(rough / np.bincount(sweeps.visits)) / effort.paths[0]
        wild |= dear and variance > found.lognormal_variance / 3 and not loses_lattice
        calm = np.zeros(1)
        evidence = evidence._replace(
            cv2=calm + 16 * wild, pareto_k=calm, negative_share=calm, flags=flags
        )
        return evidence._replace(points=evidence.points + pilot), (sweeps, found)

    paths, rate = POINTS_PER_PATH * first.num_paths, start.model.method.settings.rate
    limits = Limits(
        max_points,
        # The matrices take about as long again as the bridges.
        2 * (rate + 1) * len(sweep_plans.revisiting(first).visits),
        granule=16,
        fewest_paths=paths,
        max_legs=1 if start.model.method.is_exact else 256,
        pooled=True,
        keep_pilots=keep_pilots,
        pilot_paths=paths,
    )
    found = tune(run, Effort.even(1, 1, 1.0, paths), limits, doomed)
    health = found.result[1].health
    worst = np.nan_to_num(health.roughness.mean(0) + health.square.mean(0), nan=np.inf)
    return dataclasses.replace(found, worst=int(np.argmax(worst)))


def first_paths(setting: Setting) -> int:
    """Where the tuner starts. On a lattice, two replicates of a long series are often plenty."""
    if len(setting.nodes.t) <= 500 or setting.model.hidden > 1:
        return 32
    # They would say too little of the noise in a gradient, unless that is known by stretches.
    return 8 if setting.layout is None or sweep_plans.prefers_differences(setting) else 16
