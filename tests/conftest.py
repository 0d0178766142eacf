import gc
import os
from dataclasses import replace

import pytest

# PETSc would report pytest's own arguments as unused options.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
# A rank that waits must leave its core to the other test processes.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
os.environ.setdefault("MPLBACKEND", "Agg")

# The scorecard's settings for generating kernels come before Firedrake's import.
import benchmarks.scorecard  # noqa: E402, F401
import firedrake_kacanov  # noqa: E402, F401
from benchmarks.compiler import prepare_compiler  # noqa: E402
from firedrake_kacanov.methods import tangent  # noqa: E402


def pytest_configure():
    prepare_compiler()


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    """Run only the tests for this number of ranks. mpi-pytest would start a Python for each of the others."""
    yield
    config.hook.pytest_deselected(items=[item for item in items if not item.get_closest_marker("parallel[match]")])
    items[:] = [item for item in items if item.get_closest_marker("parallel[match]")]


@pytest.fixture
def eager_secant(monkeypatch):
    """Use the secant and the primal-dual tangent as on a mesh that is large enough to repay their kernels."""
    monkeypatch.setattr(tangent, "SECANT_NEED", replace(tangent.SECANT_NEED, least_work=0))


@pytest.fixture(autouse=True)
def collect_garbage():
    yield
    gc.collect()
    # What is left is mostly cached kernels, which need not be searched again.
    gc.freeze()
