"""The recorded program, and the order of its work."""
