"""Kernels for an NVIDIA GPU, where a team of threads is a fit."""
