"""python -m firedrake_kacanov on a script that knows nothing of it."""

import pytest
from helpers import python

SCRIPT = """
import sys
from firedrake import *
from neighbour import LOAD

assert __name__ == "__main__"
V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
u, v, bcs = Function(V), TestFunction(V), DirichletBC(V, 0, "on_boundary")
F = (1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) * dx - LOAD * v * dx
nonlinear = NonlinearVariationalProblem(F, u, bcs)
linear = LinearVariationalProblem(TrialFunction(V) * v * dx, v * dx, u)
own = {"snes": {"type": "newtonls", "rtol": 1e-3, "atol": 1e-20}}
for name, solver in {
    "plain": NonlinearVariationalSolver(nonlinear),
    "own": NonlinearVariationalSolver(nonlinear, solver_parameters=own),
    "prefixed": NonlinearVariationalSolver(nonlinear, options_prefix="my"),
    "single": NonlinearVariationalSolver(nonlinear, solver_parameters={"snes_type": "ksponly"}),
    "linear": LinearVariationalSolver(linear, options_prefix=""),
}.items():
    u.assign(0)
    solver.solve()
    PETSc.Sys.Print(name, solver.snes.getType(), *solver.snes.getTolerances()[:2], solver.snes.ksp.getType())
PETSc.Sys.Print(sys.argv[1:])
sys.exit(3 * ("fail" in sys.argv))
"""


@pytest.fixture
def script(tmp_path):
    (tmp_path / "neighbour.py").write_text("LOAD = 10")
    (tmp_path / "script.py").write_text(SCRIPT)
    return tmp_path / "script.py"


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_which_options_win(script, ranks):
    options = "-snes_rtol 1e-6 -ksp_type gmres -my_snes_rtol 1e-7 -snes_kacanov_monitor".split()
    output = python("-m", "firedrake_kacanov", *options, script, "data.py", "7", ranks=ranks).stdout
    assert "Kacanov step 1" in output
    assert [line for line in output.splitlines() if "Kacanov step" not in line] == [
        "plain kacanov 1e-06 1e-50 gmres",
        "own kacanov 1e-06 1e-20 gmres",
        "prefixed kacanov 1e-07 1e-50 gmres",
        "single ksponly 1e-08 1e-50 preonly",
        "linear ksponly 1e-08 1e-50 preonly",
        "['data.py', '7']",
    ]


OWN_SOLVERS = """
from firedrake import *

V = FunctionSpace(MeshHierarchy(UnitIntervalMesh(10), 1)[-1], "CG", 1)
R = FunctionSpace(V.mesh(), "R", 0)
inner_newton = {"snes_type": "newtonls", "snes_rtol": 1e-10, "snes_max_it": 20, "pc_type": "lu"}
for space, options in [
    (V, {"snes_type": "fas", "snes_fas_type": "kaskade", "snes_max_it": 1,
         "fas_levels": inner_newton | {"snes_norm_schedule": "always"}, "fas_coarse": inner_newton}),
    (R, {"snes_type": "ngmres", "npc_snes_type": "nrichardson"}),
    (V, {"snes_type": "qn", "snes_max_it": 900}),
    (V, {"snes_fd": True}),
    (V, {"snes_type": "newtontr"}),
]:
    u, v = Function(space), TestFunction(space)
    F = (inner(grad(u), grad(v)) + (u + u**3 - 2) * v) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u), solver_parameters=options)
    solver.solve()
    print(solver.snes.getType(), round(assemble(u * dx), 4))
"""


def test_a_solver_of_the_scripts_own_making_is_left_alone(tmp_path):
    (tmp_path / "own.py").write_text(OWN_SOLVERS)
    output = python("-m", "firedrake_kacanov", tmp_path / "own.py").stdout
    assert output.splitlines() == [f"{kind} 1.0" for kind in ("fas", "ngmres", "qn", "newtonls", "kacanov")]


BOUNDED = """
from firedrake import *

V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
u, v = Function(V), TestFunction(V)
problem = NonlinearVariationalProblem((inner(grad(u), grad(v)) + (u + u**3 - 2) * v) * dx, u)
solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "vinewtonrsls"})
solver.solve(bounds=(Function(V), Function(V).assign(0.5)))
print(solver.snes.getType(), round(assemble(u * dx), 4))
"""


@pytest.mark.parametrize("options, kind", [([], "vinewtonrsls"), (["-snes_type", "kacanov"], "kacanov")])
def test_a_solver_for_bounds_is_taken_over_only_if_asked(tmp_path, options, kind):
    (tmp_path / "bounded.py").write_text(BOUNDED)
    assert python("-m", "firedrake_kacanov", *options, tmp_path / "bounded.py").stdout == f"{kind} 0.5\n"


def test_a_flag_does_not_take_the_script_for_its_value(script):
    assert "KacanovDamping" in python("-m", "firedrake_kacanov", "-log_view", script).stdout
    assert script.read_text() == SCRIPT


def test_the_scripts_exit_code_is_kept(script):
    assert python("-m", "firedrake_kacanov", script, "fail", check=False).returncode == 3


@pytest.mark.parametrize("arguments, message", [([], "usage"), (["missing.py"], "Cannot find the script missing.py")])
def test_no_script(arguments, message):
    result = python("-m", "firedrake_kacanov", *arguments, check=False)
    assert result.returncode and message in result.stderr
