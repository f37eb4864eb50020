"""The container of a saved fit, and labels as JSON. It knows no statistics."""
