"""The type's name, its options and its view."""

import re

import firedrake as fd
import pytest
from firedrake import dx
from firedrake.petsc import PETSc
from helpers import KACANOV, ROOT, damped, make_solver, python, quasilinear, solved

SCRIPT = """
from firedrake import *
{imports}
V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
u, v = Function(V), TestFunction(V)
F = (1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) * dx - 10 * v * dx
solve(F == 0, u, DirichletBC(V, 0, "on_boundary"), solver_parameters={options}, options_prefix="my")
"""


def test_the_type_is_registered():
    assert solved(*quasilinear(), KACANOV).snes.getType() == "kacanov"


def test_the_python_type_needs_no_import():
    options = {"snes_type": "python", "snes_python_type": "firedrake_kacanov.KacanovSNES"}
    # Without the start-up hook, so that it is PETSc that imports the package.
    script, bare = SCRIPT.format(imports="", options=options), {"PYTHONPATH": str(ROOT)}
    assert "CONVERGED_FNORM_RELATIVE" in python("-c", script, "-my_snes_converged_reason", **bare).stdout
    error = python("-c", script, "-my_snes_kacanov_theta", "2", check=False, **bare).stderr
    assert "ValueError: Option my_snes_kacanov_theta must be" in error


def test_command_line_conventions():
    script = SCRIPT.format(imports="import firedrake_kacanov", options={"snes_kacanov_sigma": 0.7})
    result = python("-c", script, "-my_snes_type", "kacanov", "-my_snes_view", "-log_view", "-citations",
                    "-options_left", "-my_snes_kacanov_monitor", PETSC_OPTIONS="-my_snes_kacanov_damping taylor")
    for expected in ("type: kacanov", "damping: taylor", "sigma=0.7", "Kacanov step 1: delta", "KacanovDamping",
                     "KacanovDirection", "HeidWihler2021"):
        assert expected in result.stdout
    assert not re.search("(Unused PETSc option|Option left).*kacanov", result.stdout + result.stderr)
    assert "-my_snes_kacanov_lipschitz <unset>" in python("-c", script, "-my_snes_type", "kacanov", "-help").stdout


@pytest.mark.parametrize("options, message", [
    ({"damping": "tailor"}, "snes_kacanov_damping must be one of auto, taylor"),
    ({"sigma": 0.5}, r"snes_kacanov_sigma must be a number in \(0.5, 1\)"),
    ({"theta": "nan"}, "snes_kacanov_theta must be"),
    ({"delta": "big"}, "snes_kacanov_delta must be a positive number"),
    ({"delta": None}, "snes_kacanov_delta must be a positive number"),
    ({"monitor": "perhaps"}, "snes_kacanov_monitor must be true or false"),
    ({"alpha": 1}, "set both, or neither"),
    ({"delta_min": 2, "delta_max": 1}, "delta_max .* must be at least .*delta_min"),
    ({"damping": "none", "acceleration": "cg"}, "needs a line search"),
])
def test_a_bad_option_is_named(options, message):
    parameters = damped(**{"damping": "auto"} | options)
    given = dict(parameters)
    with pytest.raises(ValueError, match=message):
        make_solver(*quasilinear(), parameters)
    assert parameters == given
    assert not [name for name in PETSc.Options().getAll() if "kacanov" in name]


def test_view_says_what_was_frozen(tmp_path):
    F, u, bcs = quasilinear(law=lambda t: 1 + t)
    solved(F + fd.sinh(u) * F.arguments()[0] * dx, u, bcs, KACANOV | {"snes_view": f":{tmp_path / 'view'}"})
    view = (tmp_path / "view").read_text()
    assert "frozen: (1 + (u.dx(0)*u.dx(0) + u.dx(1)*u.dx(1)))" in view
    assert "kept its derivative: sinh(u)" in view
