"""What PETSc sees: the SNES and line-search types, the loop, and how one solve is put together."""
