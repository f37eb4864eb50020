"""Generates kernels from the Array API code of one fit.

`trace` runs that code on arrays that record their arithmetic in a graph. `ir` holds the graph and orders it into
passes over the rows. `cpu` and `cuda` write it as LLVM IR with the help of `llvm`, and call the compiled result.
`cache` keeps what was compiled.
"""
