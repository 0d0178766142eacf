import gc
import os
from importlib import import_module
from importlib.util import find_spec

import pytest

# PETSc would report pytest's own arguments as unused options.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
# PyOP2 caches whole kernels, so loopy's own cache only costs time.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
# islpy would wrap its methods in checks for deprecated calls, which only loopy makes.
os.environ.setdefault("ISLPY_NO_DOWNCAST_DEPRECATION", "1")
# A rank that waits must leave its core to the other test processes.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
os.environ.setdefault("MPLBACKEND", "Agg")

import firedrake_kacanov  # noqa: E402, F401


def pytest_configure():
    # Firedrake is replacing PyOP2.
    if find_spec("pyop2"):
        import_module("compiler").prepare_compiler()


@pytest.fixture(autouse=True)
def collect_garbage():
    yield
    gc.collect()
    # What is left is mostly cached kernels, which need not be searched again.
    gc.freeze()
