"""The learned log-likelihood. Start at `network.py`."""
