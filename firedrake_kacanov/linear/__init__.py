"""The assembled operator, and how accurately to solve with it."""
