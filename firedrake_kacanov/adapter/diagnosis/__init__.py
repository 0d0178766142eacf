"""The user's model, as a diagnosis reads it: by names, places and values."""
