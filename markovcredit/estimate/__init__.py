"""Fitting generators to data."""

from markovcredit.estimate.matrix import from_matrix

__all__ = ["from_matrix"]
