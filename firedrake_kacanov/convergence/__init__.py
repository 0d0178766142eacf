"""Whether a solve has converged."""
