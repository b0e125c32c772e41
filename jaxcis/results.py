"""The types that a fit's methods and `jaxcis.compare` return, and the diagnostics of an estimate.

Import them for type annotations and `isinstance`. They are made by jaxcis, not by its users.
"""

from jaxcis._analysis.comparison import Comparison, ComparisonRow
from jaxcis._analysis.euler import EulerFit
from jaxcis._analysis.forecast import Forecast
from jaxcis._analysis.profile import Profile
from jaxcis._analysis.ratio_test import RatioTest
from jaxcis._analysis.residuals import Residuals
from jaxcis._analysis.surprises import Surprise, Surprises
from jaxcis._model.support import Boundary
from jaxcis._montecarlo.estimate import Diagnostics

__all__ = [
    "Boundary",
    "Comparison",
    "ComparisonRow",
    "Diagnostics",
    "EulerFit",
    "Forecast",
    "Profile",
    "RatioTest",
    "Residuals",
    "Surprise",
    "Surprises",
]
