"""Why a problem is infeasible: a small set of hard constraints that cannot all hold."""
