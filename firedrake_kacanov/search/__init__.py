"""How far to step along a direction."""
