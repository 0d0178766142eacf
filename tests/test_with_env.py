"""Which environment ci/with-env chooses, and what it says when it cannot build one."""

import os
import shutil
import subprocess

import pytest
from helpers import ROOT

BUILDS = {"debian": "firedrake-2026.10.0-petsc-3.26.0", "conda": "firedrake-2026.10.0-petsc-3.26.0-conda"}
TOOLS = "bash cat cmp dirname flock mkdir printenv realpath rm sleep tail touch".split()


@pytest.fixture
def with_env(tmp_path):
    """Runs it with an empty cache, and a PATH that has neither Python nor a package manager."""
    (tmp_path / "bin").mkdir()
    for tool in TOOLS:
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))

    def run(built=(), manager=None, route=""):
        for name in built:
            (tmp_path / BUILDS[name]).mkdir()
            shutil.copy(ROOT / "ci" / "requirements.txt", tmp_path / BUILDS[name] / "ready")
        if manager:
            (tmp_path / "bin" / manager).symlink_to(shutil.which("false"))
        environment = {"PATH": tmp_path / "bin", "FIREDRAKE_KACANOV_CACHE": tmp_path, "FIREDRAKE_KACANOV_ROUTE": route}
        return subprocess.run([ROOT / "ci" / "with-env", "printenv", "VIRTUAL_ENV"], env=environment,
                              capture_output=True, text=True, timeout=60)

    return run


@pytest.mark.parametrize("built, manager, route, expected", [
    (["debian"], "conda", "", "debian"), (["conda"], None, "", "conda"), (["conda", "debian"], None, "", "conda"),
    (["conda", "debian"], "mamba", "debian", "debian"),
])
def test_a_build_is_reused(with_env, built, manager, route, expected):
    assert with_env(built, manager, route).stdout.split(os.sep)[-2] == BUILDS[expected]


@pytest.mark.parametrize("route, message", [
    ("", "Debian route needs apt-get"), ("conda", "needs micromamba, mamba or conda"),
    ("nix", "Choose conda or debian"),
])
def test_a_route_that_cannot_be_taken_is_named(with_env, route, message):
    result = with_env(route=route)
    assert result.returncode and message in result.stderr


@pytest.mark.parametrize("manager", ["micromamba", "mamba", "conda"])
def test_a_failed_build_names_its_step_and_log_and_resumes(with_env, manager, tmp_path):
    result, prefix = with_env(manager=manager), tmp_path / BUILDS["conda"]
    assert result.returncode and 'stopped at "PETSc, MPI and compilers"' in result.stderr
    assert f"The end of {prefix / 'build.log'}" in result.stderr
    (prefix / "create_conda_environment.done").touch()
    resumed = with_env().stderr
    assert "compilers (already done)" in resumed and 'stopped at "Python build requirements"' in resumed
