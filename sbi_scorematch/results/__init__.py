"""The result object and all that it offers: diagnostics, tests, plots, ArviZ and storage."""
