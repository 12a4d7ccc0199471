"""Random effects: a learned likelihood of one row, its integral over the effects, and the fit. Start at `fit.py`."""
