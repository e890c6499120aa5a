"""Cost shifting by message passing, and what a shift says of each literal."""
