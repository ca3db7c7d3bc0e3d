"""The ways to hedge. Each takes a Program and returns a Plan, and none knows which model it solves."""
