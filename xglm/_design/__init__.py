"""The design matrix in each of its forms: dense, a scan, or sparse."""
