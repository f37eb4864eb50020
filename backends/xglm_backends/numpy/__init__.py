"""The backends for NumPy's arrays and SciPy's sparse matrices."""
