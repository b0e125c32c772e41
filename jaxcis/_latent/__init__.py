"""Hidden states: the chain of unknown states, a Gaussian close to its law, and sums over it."""
