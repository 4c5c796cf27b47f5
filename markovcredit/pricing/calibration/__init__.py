"""Choosing rates so that a model reprices quotes."""
