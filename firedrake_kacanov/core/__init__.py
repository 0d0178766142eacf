"""Iterates, norms, the monitor and the schedule. Nothing here knows a particular method."""
