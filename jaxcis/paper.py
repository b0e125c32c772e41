"""The forward methods of the CIS paper: copycat CIS, its variants, resampling and generic CIS.

Pass `method=CIS(...)` to `jaxcis.expectation`. The paper's guided method is `jaxcis.GCIS`.
"""

from jaxcis._estimators.samples import Samples, sample, unguided_density
from jaxcis._methods.cis import CIS, Resampling
from jaxcis._methods.markov import MarkovProcess, reaction_network

__all__ = [
    "CIS",
    "MarkovProcess",
    "Resampling",
    "Samples",
    "reaction_network",
    "sample",
    "unguided_density",
]
