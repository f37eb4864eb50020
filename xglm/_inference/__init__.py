"""Pure functions of a solution and its rows. Each is written for one block of fits."""
