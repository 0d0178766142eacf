"""What a solve says: its decisions as they are made, and why it failed."""
