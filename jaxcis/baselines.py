"""The methods that CIS is compared with. `Wagner` is unbiased; `Euler` is not.

Durham and Gallant's estimator is `density` with `method=Euler(steps)`.
"""

from jaxcis._estimators.baselines import density, expectation
from jaxcis._methods.euler import Euler
from jaxcis._methods.wagner import Wagner

__all__ = ["Euler", "Wagner", "density", "expectation"]
