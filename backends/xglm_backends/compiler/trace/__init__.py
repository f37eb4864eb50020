"""Records the arithmetic that Array API code does for one fit."""
