"""Where the rows live, and in what order work is done. Start at `plan.py`."""
