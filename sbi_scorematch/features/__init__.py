"""Fixed functions of an observation, and the choice among them."""
