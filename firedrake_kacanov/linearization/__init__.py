"""UFL transformations: from the residual F to the Kačanov operator A(u)."""
