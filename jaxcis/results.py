"""The types that fits and their methods return, and the diagnostics of an estimate.

Import them for type annotations and `isinstance`. They are made by jaxcis, not by its users.
"""

from jaxcis._analysis.bootstrap import Bootstrap
from jaxcis._analysis.comparison import Comparison, ComparisonRow
from jaxcis._analysis.euler import EulerFit
from jaxcis._analysis.fits import Fits
from jaxcis._analysis.forecast import Forecast
from jaxcis._analysis.profile import Profile
from jaxcis._analysis.ratio_test import RatioTest
from jaxcis._analysis.residuals import Residuals
from jaxcis._analysis.states import Marginals, States
from jaxcis._analysis.surprises import Surprise, Surprises
from jaxcis._model.support import Boundary
from jaxcis._montecarlo.estimate import Diagnostics

__all__ = [
    "Bootstrap",
    "Boundary",
    "Comparison",
    "ComparisonRow",
    "Diagnostics",
    "EulerFit",
    "Fits",
    "Forecast",
    "Marginals",
    "Profile",
    "RatioTest",
    "Residuals",
    "States",
    "Surprise",
    "Surprises",
]
