"""Cost shifting by the duals of a linear program, with cliques of forbidden pairs."""
