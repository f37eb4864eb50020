"""Kernels generated from Array API code, for NumPy arrays. The lanes of a vector are fits.

`tracer` runs the code of one fit on arrays that record their arithmetic in a `graph`. `plan` orders that into
passes over the rows, `emit` writes it as LLVM IR, `machine` compiles it, and `launch` calls the result.
`trial` decides whether that is safe on this machine.
"""
