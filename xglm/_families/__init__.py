"""Links and families. They work row by row and know no matrices."""
