"""Uniformization of a generator that is never stored."""
