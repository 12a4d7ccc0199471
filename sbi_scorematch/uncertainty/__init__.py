"""Variances, the bootstrap, tests and coverage, all from the equation's per-row terms."""
