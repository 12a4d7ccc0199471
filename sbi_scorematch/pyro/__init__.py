"""Read a prior, a simulator and data from a Pyro model. Start at `model.py`."""
