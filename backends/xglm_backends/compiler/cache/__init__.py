"""Keeps kernels for later calls and later processes."""
