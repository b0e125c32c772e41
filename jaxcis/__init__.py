"""Densities, expectations and likelihood fits of diffusions with no time-discretisation error."""

from jaxcis import _interrupt  # noqa: F401  (first, for Ctrl-C during the slow imports)

# isort: split
from jaxcis import baselines, bayes, models, paper, plot
from jaxcis._estimators.density import density
from jaxcis._estimators.expectation import expectation
from jaxcis._estimators.likelihood import log_likelihood
from jaxcis._estimators.methods import GCIS, Midpoint
from jaxcis._estimators.result import AccuracyWarning, Estimate
from jaxcis._estimators.simulation import simulate
from jaxcis._files.reader.read import read_data
from jaxcis._inference.comparison import compare
from jaxcis._inference.fitting import fit
from jaxcis._inference.result import Fit
from jaxcis._model.observations import Data
from jaxcis._model.sde import SDE

__version__ = "0.1.0"

__all__ = [
    "GCIS",
    "SDE",
    "AccuracyWarning",
    "Data",
    "Estimate",
    "Fit",
    "Midpoint",
    "baselines",
    "bayes",
    "compare",
    "density",
    "expectation",
    "fit",
    "log_likelihood",
    "models",
    "paper",
    "plot",
    "read_data",
    "simulate",
]
