"""What the code for a CPU and for a GPU share: writing LLVM IR and compiling it."""
