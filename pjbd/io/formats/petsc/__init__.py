"""PETSc's binary format."""
