"""Posteriors: a log-density for gradient samplers, and pseudo-marginal MCMC."""
