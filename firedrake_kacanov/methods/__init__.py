"""One nonlinear method in each module, and the order in which the default runs them."""
