"""XCSP3's core, as far as its constraints are of bounded size."""
