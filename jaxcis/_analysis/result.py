"""The result of a fit, and the questions that can be put to it."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from jax import Array

from jaxcis._analysis.euler import EulerFit, euler, signed
from jaxcis._analysis.forecast import Forecast, forecast
from jaxcis._analysis.profile import Profile, profile
from jaxcis._analysis.ratio_test import RatioTest, ratio_test
from jaxcis._analysis.residuals import Residuals, residuals
from jaxcis._analysis.surprises import Surprises, surprises
from jaxcis._common.arguments import as_level, positive_integer
from jaxcis._common.report import Report, Shown, figure
from jaxcis._fitting import storage
from jaxcis._fitting.state import FitState, Solution, require_same_data
from jaxcis._model.parameters import from_free, to_free
from jaxcis._model.sde import SDE
from jaxcis._montecarlo.estimate import Estimate
from jaxcis._numerics.tracing import float64


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Shown):
    """A maximum-likelihood fit. Its numbers are NumPy float64.

    Attributes:
        params: The estimates, shaped like `init`.
        stderr: Their statistical standard errors, from the observed information: 0 for a fixed
            parameter, and infinite, with a warning, where there is none.
        mc_error: Their Monte Carlo standard errors.
        log_likelihood: Its value at the estimates.
        converged: Whether a regular maximum was reached with negligible Monte Carlo error.
        warnings: Why not, and anything in the data that deserves a look.
        names: The parameters that were fitted, one name per number.
        covariance: Of the estimates, in the order of `names`.
        num_observations: Rows used, the first of each series included.
    """

    params: Any
    stderr: Any
    mc_error: Any
    log_likelihood: Estimate
    converged: bool
    warnings: tuple[str, ...]
    names: tuple[str, ...]
    covariance: np.ndarray
    num_observations: int
    _state: FitState

    @property
    def aic(self) -> float:
        return 2 * len(self.names) - 2 * float(self.log_likelihood.value)

    @property
    def bic(self) -> float:
        """With the number of transitions as the sample size."""
        penalty = len(self.names) * math.log(len(self._state.data.dt))
        return penalty - 2 * float(self.log_likelihood.value)

    @property
    def robust_covariance(self) -> np.ndarray:
        """The sandwich covariance, in the order of `names`.

        It still holds if the model has the shape of the noise wrong, as long as the transitions'
        scores are uncorrelated.
        """
        known = np.isfinite(self.covariance)
        bread = np.where(known, self.covariance, 0)
        return np.where(known, bread @ self._state.score_products @ bread, self.covariance)

    @property
    def robust_stderr(self) -> Any:
        """Sandwich standard errors, shaped like `params`."""
        return self._state.space.tree(_errors(self, True), 0)

    def intervals(
        self, level: float = 0.95, *, robust: bool = False
    ) -> dict[str, tuple[float, float]]:
        """Wald confidence intervals by name, which stay inside the constraints.

        They are symmetric in the logarithm of a parameter with one bound, and in the logit of one
        with two. A parameter with no standard error gets its whole range.

        Args:
            level: The confidence level.
            robust: Whether to use the sandwich standard errors.
        """
        space, x = self._state.space, self._state.x
        low, high = space.bounds
        reach = NormalDist().inv_cdf((1 + as_level(level)) / 2) * _errors(self, robust)
        with np.errstate(all="ignore"):
            slope = 1 / (x - low) + 1 / (high - x)
            free, step = to_free(space.intervals, x), reach * np.where(slope > 0, slope, 1)
            ends = from_free(space.intervals, np.stack([free - step, free + step]))
        ends = np.where(np.isfinite(step), ends, [low, high])
        return {name: (a, b) for name, (a, b) in zip(self.names, ends.T.tolist(), strict=True)}

    def lr_test(self, restricted: Fit) -> RatioTest:
        """Test a fit of a special case of this model, on the same data, by the likelihood ratio.

        That the models are nested is yours to ensure. The χ² distribution also needs the
        restriction to lie inside the constraints, with every parameter identified under it.
        """
        require_same_data([self._state, state_of(restricted)])
        return ratio_test(self, restricted)

    def euler(self) -> EulerFit:
        """The estimates that Euler's likelihood gives, and how far they lie from these."""
        with float64():
            return euler(self._state, _errors(self, False))

    def profile(self, name: str, values: Any = None) -> Profile:
        """The log-likelihood against one parameter, maximised over the others.

        Args:
            name: One of `names`.
            values: Where to evaluate it. By default, outwards until the deviance passes 9.
        """
        with float64():
            return profile(self._state, self.covariance, name, values)

    def residuals(self, *, key: Array | None = None) -> Residuals:
        """Probability-integral residuals, each to a Monte Carlo error of about 0.02 or less.

        Args:
            key: A JAX key. By default one that follows from the fit's own.
        """
        with float64():
            return residuals(self._state, self._state.key_for(key, 0))

    def surprises(self, count: int = 5) -> Surprises:
        """The `count` least likely moves, by their exact density relative to its usual height.

        A move's `size` is the number of standard deviations at which a normal density has fallen
        as far. It takes all coordinates together.
        """
        with float64():
            return surprises(self._state, positive_integer(count, "count"))

    def forecast(
        self,
        horizons: Any,
        probabilities: Any = (0.05, 0.25, 0.5, 0.75, 0.95),
        *,
        series: Any = None,
        num_paths: int = 16384,
        key: Array | None = None,
    ) -> Forecast:
        """Quantiles of the future state. They leave out the uncertainty of the estimates.

        Args:
            horizons: Times since the last observation, in the fit's unit of time.
            probabilities: The levels of the quantiles.
            series: For a panel, the name or number of the series to continue.
            num_paths: Paths for each horizon.
            key: A JAX key. By default one that follows from the fit's own.
        """
        count = positive_integer(num_paths, "num_paths")
        with float64():
            key = self._state.key_for(key, 1)
            return forecast(self._state, horizons, probabilities, series, count, key)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, with its data, key, settings and versions, or write nothing."""
        with float64():
            storage.save(path, self._state, self.log_likelihood, describe(self))

    @staticmethod
    def load(path: str | os.PathLike[str], sde: SDE | None = None, *, like: Any = None) -> Fit:
        """Read a saved fit. No code comes from the file.

        Args:
            path: A file written by `save` or by `jaxcis fit --output`.
            sde: The model, unless it is built in. Without it the figures, intervals and
                comparisons are there, but nothing that evaluates the model.
            like: Any parameters of the right form, if they are not just dicts, lists and tuples
                of arrays. Without it those come back as a flat dict by name.
        """
        with float64():
            return fit_of(storage.load(path, sde, like))

    def _report(self) -> Report:
        return fit_report(self)


def fit_of(solution: Solution) -> Fit:
    state, covariance, log_likelihood, converged, warnings = solution
    return Fit(
        params=state.params,
        stderr=state.space.tree(np.sqrt(np.diag(covariance)), 0),
        mc_error=state.space.tree(state.mc_error, 0),
        log_likelihood=log_likelihood,
        converged=converged,
        warnings=warnings,
        names=state.space.names,
        covariance=covariance,
        num_observations=state.data.num_observations,
        _state=state,
    )


def state_of(fit: Any) -> FitState:
    if not isinstance(fit, Fit):
        raise ValueError(f"Expected a result of jaxcis.fit; got {type(fit).__name__}.")
    return fit._state  # noqa: SLF001


def fit_report(fit: Fit, shifts: dict[str, float] | None = None) -> Report:
    """The table of a fit, with a column for the `shifts` of Euler's estimates if they are given."""
    state, intervals = state_of(fit), fit.intervals()
    errors, robust = _errors(fit, False), _errors(fit, True)
    header = ["parameter", "estimate", "std error", "robust", "95% interval", "MC error"]
    rows = [[name, f"{x:g}", "fixed"] for name, x in state.space.named(state.x).items()]
    for i, (row, name) in enumerate(zip(state.space.layout.moving, fit.names, strict=True)):
        ends = " to ".join(f"{end:.4g}" for end in intervals[name])
        rows[row][1:] = [figure(state.x[i], 5), figure(errors[i], 3), figure(robust[i], 3)]
        rows[row] += [ends, f"{state.mc_error[i]:.1e}"]
        rows[row] += [signed(shifts[name])] if shifts else []
    model = ": ".join(filter(None, [state.name, state.equation]))
    value = f"{fit.log_likelihood.value:.3f} ± {fit.log_likelihood.stderr:.2g}"
    below = [
        f"Log-likelihood {value} (Monte Carlo), AIC {fit.aic:.2f}, BIC {fit.bic:.2f}.",
        "Converged." if fit.converged else "NOT CONVERGED: do not rely on these figures.",
    ]
    if shifts:
        header.append("Euler")
        below.insert(0, "Euler: how far its estimate lies from the exact one, in std errors.")
    above = [f"Model {model}"] * bool(model) + state.data.description.splitlines()
    return Report(above, header, rows, below, fit.warnings)


def describe(fit: Fit) -> dict[str, Any]:
    """The figures of a fit, as `jaxcis fit --json` prints them."""
    state = state_of(fit)
    return {
        "model": state.name,
        "params": state.space.named(state.x),
        "stderr": state.space.named(_errors(fit, False), 0),
        "mc_error": state.space.named(state.mc_error, 0),
        "robust_stderr": state.space.named(_errors(fit, True), 0),
        "intervals": fit.intervals(),
        "names": fit.names,
        "covariance": np.asarray(fit.covariance),
        "log_likelihood": float(fit.log_likelihood.value),
        "log_likelihood_stderr": float(fit.log_likelihood.stderr),
        "aic": fit.aic,
        "bic": fit.bic,
        "converged": bool(fit.converged),
        "num_observations": int(fit.num_observations),
        "num_missing": int(state.data.num_missing),
        "time_unit": state.data.time_unit,
        "warnings": fit.warnings,
    }


def _errors(fit: Fit, robust: bool) -> np.ndarray:
    return np.sqrt(np.diag(fit.robust_covariance if robust else fit.covariance))
