"""What compiled CPU code shares: the numba decorators, and vector types."""
