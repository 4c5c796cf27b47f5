"""Numeric questions about a model."""
