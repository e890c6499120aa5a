"""How likely a rounding is to satisfy each constraint: counts, intervals, rare events and plots."""
