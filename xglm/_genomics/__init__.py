"""Association scans and the dispersions of counts, which are built on batches of fits."""
