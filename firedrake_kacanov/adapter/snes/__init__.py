"""Firedrake's solver around the SNES: its call, its errors and its default options."""
