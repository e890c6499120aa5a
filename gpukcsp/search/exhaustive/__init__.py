"""Enumeration: every assignment of a small problem, or of each of its components, is scored on the kernels."""
