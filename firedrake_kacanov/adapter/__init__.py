"""The only code that touches Firedrake's private names."""
