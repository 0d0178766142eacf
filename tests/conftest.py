import os

# PETSc would report pytest's own arguments as unused options.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
# PyOP2 caches whole kernels, so loopy's own cache only costs time.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import firedrake_kacanov  # noqa: E402, F401
