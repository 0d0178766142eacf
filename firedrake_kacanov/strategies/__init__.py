"""The ways of stepping, one to a file. Each is a generator of moves, and takes the parts that it uses."""
