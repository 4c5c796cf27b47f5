"""Argument checks, limits, files and display, which every layer shares."""
