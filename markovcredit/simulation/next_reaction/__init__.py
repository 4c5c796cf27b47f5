"""The next-reaction method: a clock for each name."""
