"""exp(Qt) and its action, on arrays and operators. Nothing here knows of credit."""
