"""Newton's method for hard fits. Start at `search.py`."""
