"""Users' tables: one reader, the columns of observations, covariates and formulas."""
