"""Bounds on the unknowns: the box, and the linear problem within it."""
