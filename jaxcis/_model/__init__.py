"""What a user states: the SDE, its support and its parameters; and the built-in models."""
