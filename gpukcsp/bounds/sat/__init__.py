"""A SAT solver: for a first feasible assignment, for infeasibility, and for bounds from cores."""
