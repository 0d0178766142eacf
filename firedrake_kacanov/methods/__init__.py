"""One nonlinear method in each module, with the repair of the guess and the doubts about a root."""
