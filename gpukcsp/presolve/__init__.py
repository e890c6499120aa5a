"""From a problem to a smaller one with the same optimum, and back. Its steps take whole gains that are maximised."""
