"""Profile likelihoods, on the fit's own frozen paths and with its compiled code."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxcis._common.arguments import as_level, as_numbers
from jaxcis._common.report import Report, Shown, figure
from jaxcis._fitting import newton
from jaxcis._fitting.newton import Evaluation
from jaxcis._fitting.state import FitState
from jaxcis._model.parameters import from_free, to_free
from jaxcis._montecarlo.advice import Remedies, explain
from jaxcis._montecarlo.estimate import warn

# The default values walk outwards until the likelihood has fallen as a normal one does over this
# many standard errors, in at most so many steps on each side.
_REACH = 3.0
_STEPS = 8
_REMEDIES = Remedies(
    "The fit's paths do not suit values this far away: refit with the parameter fixed."
)


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Shown):
    """The profile log-likelihood of one parameter, as `Fit.profile` returns it.

    Attributes:
        name: The name of the parameter.
        values: The values of the parameter, in increasing order, with the estimate among them.
        log_likelihood: At each value, the log-likelihood maximised over the other parameters.
        mc_error: The Monte Carlo standard error of each log-likelihood. They share their paths, so
            differences between neighbours are more accurate than this.
        ok: At each value, whether the maximum was reached and the diagnostics raise no doubt.
        warnings: The reasons why some values are not `ok`, and where the likelihood is higher than
            at the estimate.
        estimate: The fit's estimate of the parameter.
    """

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    mc_error: np.ndarray
    ok: np.ndarray
    warnings: tuple[str, ...]
    estimate: float

    @property
    def deviance(self) -> np.ndarray:
        """Twice the fall of the log-likelihood from the estimate, at each of `values`."""
        return 2 * (self.log_likelihood[self.values == self.estimate][0] - self.log_likelihood)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Find the likelihood-ratio confidence interval, by interpolation between the values.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            The lower and the upper end. An end is NaN if no unbroken run of `ok` values reaches it
            from the estimate. The data may then not bound the parameter on that side at all.

        Example:
            >>> import jax
            >>> import jaxcis as cis
            >>> data = cis.read_data("treasury", dt="1/12")
            >>> fit = cis.fit(cis.models.ou, data, key=jax.random.key(0))
            >>> [round(end, 1) for end in fit.profile("sigma").interval()]
            [1.1, 1.2]
        """
        from scipy.interpolate import PchipInterpolator

        target = NormalDist().inv_cdf((1 + as_level(level)) / 2)
        root = np.sqrt(np.maximum(self.deviance, 0))
        centre = int(np.searchsorted(self.values, self.estimate))

        def end(outwards: np.ndarray) -> float:
            sound = outwards[np.logical_and.accumulate(self.ok[outwards])]
            rising = sound[root[sound] > np.maximum.accumulate(np.append(-1, root[sound]))[:-1]]
            if len(rising) < 2 or root[rising[-1]] < target:
                return math.nan
            return float(PchipInterpolator(root[rising], self.values[rising])(target))

        return end(np.arange(centre, -1, -1)), end(np.arange(centre, len(root)))

    def _report(self) -> Report:
        columns = (self.values, self.log_likelihood, self.deviance, self.mc_error, self.ok)
        rows = [
            [figure(x, 5), f"{value:.3f}", f"{fall:.3f}", f"{error:.2g}", "yes" if ok else "no"]
            for x, value, fall, error, ok in zip(*columns, strict=True)
        ]
        ends = ("(not reached)" if math.isnan(end) else figure(end) for end in self.interval())
        header = [self.name, "log-likelihood", "deviance", "MC error", "ok"]
        return Report([], header, rows, [f"95% interval: {' to '.join(ends)}."], self.warnings)


class _Section(NamedTuple):
    x: np.ndarray
    value: float
    error: float
    faults: list[str]


class _Profiler:
    def __init__(self, state: FitState, index: int, covariance: np.ndarray) -> None:
        space = state.space
        self.state, self.index = state, index
        self.rest = np.delete(np.arange(len(state.x)), index)
        self.rough, self.exact = state.likelihood.approximation, state.surface
        self.space = dataclasses.replace(
            space,
            layout=dataclasses.replace(
                space.layout, moving=tuple(space.layout.moving[i] for i in self.rest)
            ),
            intervals=tuple(space.intervals[i] for i in self.rest),
        )
        self.trend = np.nan_to_num(covariance[index] / covariance[index, index], posinf=0)
        self.centre = self._judge(state.x, self.exact.evaluate(state.x), True)

    def at(self, value: float, near: _Section) -> _Section:
        """The maximum with the parameter at `value`, starting from the section `near` it."""

        def whole(others: np.ndarray) -> np.ndarray:
            return np.insert(others, self.index, value)

        def exact(others: np.ndarray) -> Evaluation:
            return surface.evaluate(whole(others)).among(self.rest)

        others, reached = near.x[self.rest], True
        if len(others):
            low, high = self.space.bounds
            led = others + self.trend[self.rest] * (value - near.x[self.index])
            starts = [others, np.where((led > low) & (led < high), led, others)]
            others = newton.inside(self._rough_maximum(value, starts), self._offset, self.space)
        surface = self.exact.near(whole(others))
        point = exact(others)
        if len(others) and point.value > -np.inf:
            information = functools.partial(self._information, value)
            optimum = newton.maximise(exact, information, point, self.space, 6)
            # Half of this distance is what the log-likelihood could still gain.
            point, reached = optimum.point, optimum.concave and optimum.distance < 2e-3
        return self._judge(whole(point.x), point, reached)

    def walk(self, step: float) -> list[_Section]:
        """Sections in one direction, evenly spaced in the square root of the deviance."""
        intervals = self.state.space.intervals[self.index :][:1]
        free, last, root = to_free(intervals, self.state.x[[self.index]]), self.centre, 0.0
        found: list[_Section] = []
        while len(found) < _STEPS and root < _REACH:
            free = free + step
            if not intervals[0].contains(value := float(from_free(intervals, free)[0])):
                break
            found.append(last := self.at(value, last))
            if last.faults:
                break
            before, root = root, math.sqrt(max(2 * (self.centre.value - last.value), 0))
            step *= float(np.clip(0.65 / max(root - before, 1e-9), 0.5, 1.6))
        return found

    @functools.cached_property
    def _offset(self) -> np.ndarray:
        """From the approximation's maximum to the exact one, which changes little on the way."""
        others = self.state.x[self.rest]
        return others - self._rough_maximum(self.state.x[self.index], [others])

    def _rough_maximum(self, value: float, starts: list[np.ndarray]) -> np.ndarray:
        """The other parameters, or the first of the `starts` if the approximation fails at all."""

        def rough(others: np.ndarray) -> Evaluation:
            return self.rough.evaluate(np.insert(others, self.index, value)).among(self.rest)

        start = max(map(rough, starts), key=lambda point: point.value)
        if start.value == -np.inf:
            return starts[0]
        information = functools.partial(self._information, value)
        return newton.maximise(rough, information, start, self.space, 60).point.x

    def _information(self, value: float, point: Evaluation) -> np.ndarray:
        found = self.rough.information(self.rough.evaluate(np.insert(point.x, self.index, value)))
        return found[np.ix_(self.rest, self.rest)]

    def _judge(self, x: np.ndarray, point: Evaluation, reached: bool) -> _Section:
        found = self.exact.estimate(point._replace(x=x))
        faults = explain(found.diagnostics.flags, _REMEDIES.given(self.state.likelihood.process))
        faults += ["No maximum over the other parameters was reached."] * (not reached)
        return _Section(x, float(found.value), float(found.stderr), faults)


def profile(state: FitState, covariance: np.ndarray, name: str, values: Any) -> Profile:
    index = state.index(name)
    estimate, interval = float(state.x[index]), state.space.intervals[index]
    error = math.sqrt(covariance[index, index])
    if values is None and not math.isfinite(error):
        raise ValueError(f"{name} has no standard error to scale a profile by. Give values=[...].")
    if values is not None:
        values = np.unique(as_numbers(values, "values"))
        if not (len(values) and interval.contains(values).all()):
            raise ValueError(f"values must be numbers inside {name}'s constraint {interval}.")

    profiler = _Profiler(state, index, covariance)
    sections = [profiler.centre]
    if values is None:
        slope = 1 / (estimate - interval.low) + 1 / (interval.high - estimate)
        step = 0.65 * min(error * slope, 1) if slope else 0.65 * error
        sections += profiler.walk(-step) + profiler.walk(step)
    else:
        for side in (values[values < estimate][::-1], values[values > estimate]):
            near = profiler.centre
            for value in side:
                sections.append(profiler.at(value, near))
                near = near if sections[-1].faults else sections[-1]

    sections.sort(key=lambda each: each.x[index])
    where: dict[str, list[str]] = {}
    for each in sections:
        higher = each.value > profiler.centre.value + 0.01 + 4 * each.error and not each.faults
        for fault in (
            each.faults + ["The likelihood is above the fit's. Refit from there."] * higher
        ):
            where.setdefault(fault, []).append(f"{each.x[index]:.4g}")
    notes = tuple(f"At {name} = {', '.join(at)}: {fault}" for fault, at in where.items())
    if notes:
        warn(" ".join(notes))
    return Profile(
        name=name,
        values=np.array([each.x[index] for each in sections]),
        log_likelihood=np.array([each.value for each in sections]),
        mc_error=np.array([each.error for each in sections]),
        ok=np.array([not each.faults for each in sections]),
        warnings=notes,
        estimate=estimate,
    )
