"""Firedrake's transfers of a problem to a coarser or a finer mesh."""
