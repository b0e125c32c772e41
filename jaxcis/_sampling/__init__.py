"""Weighted paths: kernels, guides, clocks, and the engine that runs them."""
