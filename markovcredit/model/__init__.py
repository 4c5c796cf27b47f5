"""Chains, the parts of a model, and the one compiled form that every question reads."""
