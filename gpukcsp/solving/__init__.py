"""`solve`: its options, the stages, the incumbent and the result."""
