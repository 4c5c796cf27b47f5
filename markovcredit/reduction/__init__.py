"""Each reduction of a question to smaller ones, and the one planner."""
