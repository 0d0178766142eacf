"""Bounds as a preconditioner's form sees them."""
