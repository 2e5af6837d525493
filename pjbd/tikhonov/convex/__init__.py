"""The solvers for the penalties l1 and tv, and for the bound x ≥ 0."""
