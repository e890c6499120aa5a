"""Tasks, the subproblems that they work on, and the scheduler that gives them threads."""
