"""The joint bidiagonalization process in each of its forms, and its basis."""
