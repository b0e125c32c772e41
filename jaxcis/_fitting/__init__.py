"""Maximum likelihood: the interface of a likelihood, its maximisation, and storage."""
