"""Every problem that the default is judged on, with its right answer and its expected result."""

import os

# PyOP2 caches whole kernels, so loopy's own cache only costs time.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
# islpy would wrap its methods in checks for deprecated calls, which only loopy makes.
os.environ.setdefault("ISLPY_NO_DOWNCAST_DEPRECATION", "1")
