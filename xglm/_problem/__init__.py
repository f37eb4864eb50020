"""The options and the data of a call, and a block of fits made ready for arithmetic."""
