"""What the user brings: data, a prior, and a simulator or a Pyro model."""
