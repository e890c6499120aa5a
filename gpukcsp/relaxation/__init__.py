"""Problem to Relaxation: a folder for each program, with its solvers and its certificate."""
