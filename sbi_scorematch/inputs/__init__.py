"""Read users' data, covariates and formulas. Start at `arguments.py`."""
