"""The simulator that groups names with the same rates, so that its cost follows events."""
