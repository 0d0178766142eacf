import os

# PETSc would report pytest's own arguments as unused options.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import firedrake_kacanov  # noqa: E402, F401
