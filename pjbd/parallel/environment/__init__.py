"""What this machine, launcher and build of PETSc offer. Importing the folder starts nothing."""
