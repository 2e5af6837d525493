"""Solving a pair with a large common null space on fewer columns."""
