"""Iteratively reweighted least squares. Start at `loop.py`, and then read `convergence.py`."""
