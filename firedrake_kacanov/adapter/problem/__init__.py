"""The user's problem: its forms, fields and load."""
