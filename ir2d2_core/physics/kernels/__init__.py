"""The CPU's kernels, which LLVM compiles for the processor. `physics.compiled` gives them their arguments."""
