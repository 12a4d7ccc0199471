"""All that a result answers, from the record of its fit. Start at `record.py`."""
