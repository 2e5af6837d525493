"""Projections onto range(C): LSQR and its τ test, preconditioners and their choice."""
