"""The methods: one file for each, behind the one interface of `base`."""
