"""From a rule, written as an expression, to clauses."""
