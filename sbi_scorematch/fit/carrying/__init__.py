"""Carry distant stored simulations to the root. Start at `centre.py`."""
