"""The Krylov methods of the inner solves."""
