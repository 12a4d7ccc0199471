"""Random effects: the marginal likelihood of groups of rows, from the surface of one row."""
