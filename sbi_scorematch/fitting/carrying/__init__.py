"""Centring on stored rows that are too sparse near the root: distant ones are carried there. Start at `centre.py`."""
