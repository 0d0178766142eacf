"""The rates sigma at which disturbances of a state grow, F' v = -sigma M v, and the search for a stable state."""
