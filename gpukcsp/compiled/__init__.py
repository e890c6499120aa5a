"""What compiled CPU code shares: the numba decorators, vector types, and threads."""
