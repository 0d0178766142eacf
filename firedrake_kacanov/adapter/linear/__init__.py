"""The operator as the KSP and its preconditioners see it."""
