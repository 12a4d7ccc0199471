"""The fit of a regression, in which each row has its own parameters, covariates or gaps."""
