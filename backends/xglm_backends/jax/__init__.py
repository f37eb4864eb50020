"""The backend for JAX's arrays."""
