"""The public estimators, and the drivers that run any method for them."""
