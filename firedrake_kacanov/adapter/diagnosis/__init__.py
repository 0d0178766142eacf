"""Fields and places, in the user's terms."""
