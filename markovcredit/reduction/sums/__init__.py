"""The distribution of a sum of independent terms, and the lattice that it lies on."""
