"""The program for constraints on at most two variables, its solver and its certificate."""
