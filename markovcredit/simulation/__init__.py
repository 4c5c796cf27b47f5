"""Exact paths of any model, with no state space built."""
