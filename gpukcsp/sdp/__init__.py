"""Problem to Relaxation: the SCS, low-rank and pairwise solvers, and their certificates."""
