"""Adaptive refinement: estimate, mark, refine and solve."""
