"""The compiled model, and its generators."""
