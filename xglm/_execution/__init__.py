"""Where the rows live, and in what order the work is done: blocks, rounds, tall fits, chunks and Dask."""
