"""Run a function of small arrays on many lanes at once.

XLA handles a batch of 2 × 2 matrices poorly, but a list of scalar operations, each on one long
vector, very well. `lanewise` rewrites a function in that form when it can, and is `vmap` when it
cannot; the results agree to rounding.
"""

from jaxcis._numerics.lanes.call import lanewise, often, simplified
from jaxcis._numerics.lanes.program import MAX_NODES

__all__ = ["MAX_NODES", "lanewise", "often", "simplified"]
