"""The stages of a fit. Start at `fit.py`."""
