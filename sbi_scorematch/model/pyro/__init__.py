"""Reading a prior, a simulator and the data's layout from a Pyro model."""
