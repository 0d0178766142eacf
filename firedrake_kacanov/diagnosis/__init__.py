"""Tests of the user's model, and the report of a failed solve."""
