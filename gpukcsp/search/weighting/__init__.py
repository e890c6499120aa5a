"""Local search with dynamic constraint weights."""
