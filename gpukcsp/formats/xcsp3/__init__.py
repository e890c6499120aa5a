"""XCSP3's extension subset."""
