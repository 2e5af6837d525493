"""What to try next. Nothing here can make a result count as converged."""
