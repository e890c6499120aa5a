"""Local search whose every move is made by a SAT solver, for clauses in which one change forces many others."""
