"""Priors and proposals, seen as distributions on a box."""
