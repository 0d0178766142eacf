"""Decisions that need only floats: how far to step, how much to trust F', how well to solve."""
