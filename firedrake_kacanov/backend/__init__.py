"""The only code that uses private names of Firedrake and petsctools, or PETSc's C structs."""
