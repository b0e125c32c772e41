"""Densities, expectations and likelihood fits of diffusions with no time-discretisation error."""

from jaxcis import _interrupt  # noqa: F401  (first, for Ctrl-C during the slow imports)

# isort: split
from jaxcis import _version, baselines, bayes, models, paper, plot, results
from jaxcis._analysis.comparison import compare
from jaxcis._analysis.fit import fit
from jaxcis._analysis.fit_many import fit_many
from jaxcis._analysis.result import Fit
from jaxcis._analysis.states import states
from jaxcis._common.cache import keep_compiled
from jaxcis._data.observations import Data
from jaxcis._data.reader.read import read_data
from jaxcis._estimators.density import density
from jaxcis._estimators.expectation import expectation
from jaxcis._estimators.likelihood import log_likelihood
from jaxcis._estimators.simulation import simulate
from jaxcis._methods.gcis import GCIS
from jaxcis._methods.midpoint import Midpoint
from jaxcis._model.sde import SDE
from jaxcis._model.state_space import Exact, StateSpace
from jaxcis._montecarlo.estimate import AccuracyWarning, Estimate

__version__ = _version.VERSION

__all__ = [
    "GCIS",
    "SDE",
    "AccuracyWarning",
    "Data",
    "Estimate",
    "Exact",
    "Fit",
    "Midpoint",
    "StateSpace",
    "baselines",
    "bayes",
    "compare",
    "density",
    "expectation",
    "fit",
    "fit_many",
    "keep_compiled",
    "log_likelihood",
    "models",
    "paper",
    "plot",
    "read_data",
    "results",
    "simulate",
    "states",
]
