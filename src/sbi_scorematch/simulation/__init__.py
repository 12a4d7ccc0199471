"""Proposals, adapters for priors, simulators and Pyro models, and reference tables."""
