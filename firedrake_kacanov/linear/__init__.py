"""Linear solves: the assembled operator, what the KSP is asked for, and the direction that results."""
