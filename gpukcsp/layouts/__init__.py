"""A problem in the forms that presolve, the engines and the provers compute with."""
