"""The program of Makarychev and Makarychev, its two solvers and its certificate."""
