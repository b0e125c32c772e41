"""The result of a fit, and the questions that can be put to it."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from jax import Array

from jaxcis._estimators.methods import positive_integer
from jaxcis._estimators.precision import float64
from jaxcis._estimators.result import Estimate
from jaxcis._inference.basis import Basis, as_level
from jaxcis._inference.checking import Residuals, Surprises, residuals, surprises
from jaxcis._inference.comparison import RatioTest, ratio_test
from jaxcis._inference.display import Report, Shown, figure
from jaxcis._inference.euler import Euler, euler, signed
from jaxcis._inference.forecast import Forecast, forecast
from jaxcis._inference.profile import Profile, profile
from jaxcis._inference.space import from_free, to_free
from jaxcis._model.sde import SDE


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
    _basis: Basis

    @property
    def aic(self) -> float:
        return 2 * len(self.names) - 2 * float(self.log_likelihood.value)

    @property
    def bic(self) -> float:
        """With the number of transitions as the sample size."""
        penalty = len(self.names) * math.log(len(self._basis.data.dt))
        return penalty - 2 * float(self.log_likelihood.value)

    @property
    def robust_covariance(self) -> np.ndarray:
        """The sandwich covariance, in the order of `names`.

        It still holds if the model has the shape of the noise wrong, as long as the transitions'
        scores are uncorrelated.
        """
        known = np.isfinite(self.covariance)
        bread = np.where(known, self.covariance, 0)
        return np.where(known, bread @ self._basis.score_products @ bread, self.covariance)

    @property
    def robust_stderr(self) -> Any:
        """Sandwich standard errors, shaped like `params`."""
        return self._basis.space.tree(self._errors(True), 0)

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
        space, x = self._basis.space, self._basis.x
        low, high = space.bounds
        reach = NormalDist().inv_cdf((1 + as_level(level)) / 2) * self._errors(robust)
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
        return ratio_test(self, restricted)

    def euler(self) -> Euler:
        """The estimates that Euler's likelihood gives, and how far they lie from these."""
        with float64():
            return euler(self._basis, self._errors(False))

    def profile(self, name: str, values: Any = None) -> Profile:
        """The log-likelihood against one parameter, maximised over the others.

        Args:
            name: One of `names`.
            values: Where to evaluate it. By default, outwards until the deviance passes 9.
        """
        with float64():
            return profile(self._basis, self.covariance, name, values)

    def residuals(self, *, key: Array | None = None) -> Residuals:
        """Probability-integral residuals, each to a Monte Carlo error of about 0.02 or less.

        Args:
            key: A JAX key. By default one that follows from the fit's own.
        """
        with float64():
            return residuals(self._basis, self._basis.key_for(key, 0))

    def surprises(self, count: int = 5) -> Surprises:
        """The `count` least likely moves, by their exact density relative to its usual height.

        A move's `size` is the number of standard deviations at which a normal density has fallen
        as far. It takes all coordinates together.
        """
        with float64():
            return surprises(self._basis, positive_integer(count, "count"))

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
            key = self._basis.key_for(key, 1)
            return forecast(self._basis, horizons, probabilities, series, count, key)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, with its data, key, settings and versions, or write nothing."""
        # Files build on fits, so they are imported only here.
        from jaxcis._files import saved

        with float64():
            saved.save(self, path)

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
        from jaxcis._files import saved

        with float64():
            return saved.load(path, sde, like)

    def _errors(self, robust: bool) -> np.ndarray:
        return np.sqrt(np.diag(self.robust_covariance if robust else self.covariance))

    def _report(self, shifts: dict[str, float] | None = None) -> Report:
        basis, intervals = self._basis, self.intervals()
        errors, robust = self._errors(False), self._errors(True)
        header = ["parameter", "estimate", "std error", "robust", "95% interval", "MC error"]
        rows = [[name, f"{x:g}", "fixed"] for name, x in self._named(basis.x).items()]
        for i, (row, name) in enumerate(zip(basis.space.layout.moving, self.names, strict=True)):
            ends = " to ".join(f"{end:.4g}" for end in intervals[name])
            rows[row][1:] = [figure(basis.x[i], 5), figure(errors[i], 3), figure(robust[i], 3)]
            rows[row] += [ends, f"{basis.mc_error[i]:.1e}"]
            rows[row] += [signed(shifts[name])] if shifts else []
        model = ": ".join(filter(None, [basis.name, basis.equation]))
        value = f"{self.log_likelihood.value:.3f} ± {self.log_likelihood.stderr:.2g}"
        below = [
            f"Log-likelihood {value} (Monte Carlo), AIC {self.aic:.2f}, BIC {self.bic:.2f}.",
            "Converged." if self.converged else "NOT CONVERGED: do not rely on these figures.",
        ]
        if shifts:
            header.append("Euler")
            below.insert(0, "Euler: how far its estimate lies from the exact one, in std errors.")
        above = [f"Model {model}"] * bool(model) + basis.data.description.splitlines()
        return Report(above, header, rows, below, self.warnings)

    def _named(self, vector: np.ndarray, others: Any = None) -> dict[str, float]:
        """Every parameter by name, with `others` (by default their values) for the fixed ones."""
        space = self._basis.space
        return dict(zip(space.all_names, space.filled(vector, others).tolist(), strict=True))
