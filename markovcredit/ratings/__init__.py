"""Rating labels, and the one ordering of grades."""
