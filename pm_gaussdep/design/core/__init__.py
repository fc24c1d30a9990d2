"""Mathematics on arrays, and compiled kernels."""
