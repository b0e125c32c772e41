"""The work behind `States`: weighted points for the hidden states, and their summaries."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcis._analysis.quantiles import weighted_quantiles
from jaxcis._data.records import Records
from jaxcis._estimators import sweep_tuning
from jaxcis._estimators.replicates import Replicates
from jaxcis._estimators.sweep_plans import planned
from jaxcis._estimators.sweeps import Sweeps
from jaxcis._latent import filtering
from jaxcis._latent.filtering import Cloud
from jaxcis._latent.setting import Setting, Smoothing
from jaxcis._model.process import Params
from jaxcis._montecarlo.batching import Devices
from jaxcis._montecarlo.flags import Flag, flag_if
from jaxcis._montecarlo.tally import standard_error
from jaxcis._montecarlo.tuning import MAX_POINTS

# The filter has so many particles for each of the sweep's paths, with a lattice and without one.
_ECONOMY = (64, 16)
# Up to this sd of their logarithms, replicates are weighted by their likelihoods.
_EVEN = 0.7


@dataclass(frozen=True, eq=False)
class Smoother:
    """This must be used under `float64()`."""

    start: Setting
    smoothing: Smoothing
    params: Params
    num_paths: int
    key: Array
    devices: Devices = None

    @classmethod
    def like(cls, fitted: Setting, records: Records, params: Params, *more: Any) -> Smoother:
        """For other rows, with the kernel of a fit and legs no longer than it had."""
        longest = fitted.longest or fitted.records.gaps.max()
        setting = dataclasses.replace(fitted, records=records, layout=None, longest=longest)
        return cls(setting, setting.checked(params), params, *more)

    @functools.cached_property
    def swept(self) -> tuple[Sweeps, Replicates]:
        """On legs that suit the model. The `gradient` holds states and their two weights."""
        paths = max(32, self.num_paths // _ECONOMY[self.start.model.hidden > 1])
        key = jax.random.fold_in(self.key, 0)
        first = planned(self.start, self.smoothing, paths, key, self.devices, with_states=True)
        doomed = bool(self.smoothing.faults.any())
        return sweep_tuning.tuned(
            first, self.params, lambda *_: 0.0, MAX_POINTS, doomed, True
        ).result

    @property
    def setting(self) -> Setting:
        return self.swept[0].setting

    @functools.cached_property
    def faults(self) -> np.ndarray:
        """For each row, what is wrong with the model or the sweep on the way there."""
        own, found = self.swept
        checks = own.setting.checks(self.params, own.smoothing.fitted.guess.mean)
        flags = found.faults | own.smoothing.faults | checks.verdict()
        flags |= flag_if(found.health.overruns.any(0), Flag.OVERRUN)
        flags |= flag_if(~np.isfinite(found.gradient[1]).all((0, 2)), Flag.NONFINITE)
        return np.bitwise_or.reduceat(flags, np.cumsum(own.setting.counts) - own.setting.counts)

    def smoothed(self) -> Iterator[Cloud]:
        """At each row. Weighting the replicates removes the bias of their ratios."""
        found = self.swept[1]
        (states, weights, _), count = found.gradient, len(found.factor)
        even = np.all(found.factor > 0) and np.std(found.log_scale) < _EVEN
        shares = count * found.shares[:, None] if even else 1
        for node, flags in zip(np.cumsum(self.setting.counts) - 1, self.faults, strict=True):
            yield Cloud(states[:, node], shares * weights[:, node], int(flags))

    def filtered(self) -> Iterator[tuple[Cloud | None, ...]]:
        """The predicted and the filtered cloud at each row."""
        own, key = self.swept[0], jax.random.fold_in(self.key, 1)
        found = filtering.run(own.setting, self.params, own.smoothing.fitted, self.num_paths, key)
        for clouds, flags in zip(found, self.faults, strict=True):
            yield tuple(each and each._replace(flags=each.flags | int(flags)) for each in clouds)


def summary(cloud: Cloud | None, dim: int, levels: np.ndarray) -> tuple[Any, ...]:
    """The mean, the sd, the mean's error, the quantiles with their errors, and the flags."""
    if cloud is None:
        nothing = np.full((len(levels), dim), np.nan)
        return nothing[0], np.full(dim, np.inf), nothing[0], nothing, nothing, 0
    weight, count = cloud.weight[..., None] / cloud.weight.sum(), len(cloud.weight)
    # Measured from one of its points, a coordinate that is given comes out exactly.
    mean = cloud.x[0, 0] + np.sum(weight * (cloud.x - cloud.x[0, 0]), (0, 1))
    variance = np.sum(weight * (cloud.x - mean) ** 2, (0, 1))
    parts = np.sum(weight * (cloud.x - mean), 1)
    error = standard_error(count * parts.var(0, ddof=1), count - 1, 1e-9 * np.sqrt(abs(variance)))
    # The bias of a ratio is the same in every replicate. It is about their variance over the sd.
    error = np.hypot(error, count * error**2 / np.sqrt(abs(variance) + 1e-300))
    columns = [weighted_quantiles(x, cloud.weight, levels) for x in np.moveaxis(cloud.x, 2, 0)]
    return mean, np.sqrt(variance), error, *np.stack(columns, -1), cloud.flags


def stacked(summaries: Iterable[tuple[Any, ...]]) -> list[np.ndarray]:
    """With a first axis of rows. Few replicates can understate one error, but not most of them."""
    mean, sd, error, *rest = map(np.array, zip(*summaries, strict=True))
    relative = np.ma.masked_invalid(error / sd)
    typical = np.ma.median(relative, 0).filled(0)
    return [mean, sd, np.maximum(error, typical * sd), *rest]
