"""Bayesian inference: a log-density for NUTS in BlackJAX or NumPyro, and pseudo-marginal MCMC.

Draws need the `bayes` extra (BlackJAX, NumPyro and ArviZ), which is imported when first used.
"""

from jaxcis._bayes.draws import Draws
from jaxcis._bayes.posterior import Posterior

__all__ = ["Draws", "Posterior"]
