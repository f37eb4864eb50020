"""Kernels for a CPU, where each lane of a vector is a fit."""
