"""Fits in which some coefficients are infinite: finding that out, and proving it."""
