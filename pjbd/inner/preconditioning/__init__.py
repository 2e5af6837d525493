"""Preconditioners M ≈ CᵀC, and the choice among them."""
