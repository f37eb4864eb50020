"""Summaries, tables and plots, made from plain records of NumPy arrays."""
