"""Whether a solve has ended, and whether a strategy has stalled."""
