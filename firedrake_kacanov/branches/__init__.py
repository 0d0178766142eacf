"""Follow a branch of solutions as a parameter varies, with its stability and its special points."""
