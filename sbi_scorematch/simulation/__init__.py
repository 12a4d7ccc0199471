"""Call users' simulators, checked, seeded and in parallel, and keep what they return."""
