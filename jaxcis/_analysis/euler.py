"""The estimate that Euler's Gaussian likelihood gives, to set beside the exact one."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from jaxcis._common.report import Report, Shown, figure
from jaxcis._fitting import newton
from jaxcis._fitting.kernel_likelihood import KernelLikelihood
from jaxcis._fitting.state import FitState
from jaxcis._model.support import REAL
from jaxcis._sampling import kernels


@dataclass(frozen=True, eq=False, repr=False)
class EulerFit(Shown):
    """The maximum of Euler's Gaussian likelihood, as `Fit.euler` returns it.

    Euler's step is taken in the model's own coordinates, and the search starts at the exact
    estimates, so this is the maximum nearest to them.

    Attributes:
        params: Euler's estimates, as a dict by the names of the fitted parameters. They are NaN
            unless `converged` is true.
        shift: Euler's estimate minus the exact one, in standard errors of the exact one, by name.
            It is NaN where either the estimate or the standard error is missing.
        converged: Whether a regular maximum was found.
    """

    params: dict[str, float]
    shift: dict[str, float]
    converged: bool

    def _report(self) -> Report:
        rows = [[name, figure(x, 5), signed(self.shift[name])] for name, x in self.params.items()]
        warnings = [] if self.converged else ["Euler's likelihood has no regular maximum nearby."]
        return Report(
            [], ["parameter", "Euler estimate", "shift in std errors"], rows, [], warnings
        )


def signed(shift: float) -> str:
    return f"{shift:+.2f}" if np.isfinite(shift) else "-"


def euler(state: FitState, stderr: np.ndarray) -> EulerFit:
    state.transitions("Euler's fit")
    likelihood, space = state.likelihood, state.space
    process = dataclasses.replace(likelihood.process, support=REAL, coordinates=None)
    gaussian = KernelLikelihood(process, kernels.copycat, space, likelihood.transitions)
    x, start = np.full_like(state.x, np.nan), gaussian.evaluate(state.x)
    if start.value > -np.inf:
        # From so near, Newton's steps suffice, and they spare the optimiser's compilation.
        optimum = newton.maximise(gaussian.evaluate, gaussian.information, start, space, 100)
        x = optimum.point.x if optimum.regular else x
    shift = np.where(np.isfinite(stderr), (x - state.x) / stderr, np.nan)
    named = (dict(zip(space.names, each.tolist(), strict=True)) for each in (x, shift))
    return EulerFit(next(named), next(named), bool(np.isfinite(x).all()))
