"""The entry points and `Fit`. They check arguments and delegate."""
