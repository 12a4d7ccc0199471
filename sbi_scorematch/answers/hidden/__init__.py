"""What else the simulator knows, given the data. Start at `predict.py`."""
