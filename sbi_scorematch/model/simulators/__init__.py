"""Calling users' simulators: checked, seeded and in parallel."""
