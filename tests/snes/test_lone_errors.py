"""An exception on one rank of two leaves the solve there, while the other rank is still in it."""

import pytest
from helpers import python

SCRIPT = """
import faulthandler
from pathlib import Path
import firedrake as fd
from helpers import KACANOV, make_solver, quasilinear

where, has_real_field = {where!r}, {has_real_field}
F, u, bcs = quasilinear()
if has_real_field:
    u = fd.Function(u.function_space() * fd.FunctionSpace(u.function_space().mesh(), "R", 0))
    (w, r), (v, s), bcs = fd.split(u), fd.TestFunctions(u.function_space()), None
    F = ((1 + w * w) * fd.inner(fd.grad(w), fd.grad(v)) + (w**3 + w + r - 5) * v + (r - w) * s) * fd.dx
calls = []


def hook(*_):
    calls.append(None)
    if len(calls) == 3 and u.comm.rank == 0:
        faulthandler.dump_traceback_later(20, exit=True)
        raise OSError("disk full")
    return 0


class Identity:
    def apply(self, pc, x, y):
        hook()
        x.copy(y)


options = {{"pc_type": "python", "pc_python_type": "__main__.Identity"}} if where == "preconditioner" else {{}}
solver = make_solver(F, u, bcs, KACANOV | options, **({{where: hook}} if "callback" in where else {{}}))
if where.startswith("snes."):
    eval("solver." + where)(hook)
try:
    solver.solve()
except OSError as error:
    Path("raised").write_text(str(error))
    u.comm.Abort(0)
"""


@pytest.mark.parametrize("where, has_real_field", [
    *((f"{when}_{what}_callback", False) for when in ("pre", "post") for what in ("function", "jacobian")),
    *((f"snes.{setter}", False) for setter in (
        "setMonitor", "setUpdate", "setConvergenceTest", "setLineSearchPreCheck", "ksp.setMonitor", "ksp.setPreSolve")),
    ("preconditioner", False), ("pre_function_callback", True), ("snes.ksp.setMonitor", True),
])
@pytest.mark.slow
def test_an_exception_on_one_rank_is_raised_there(where, has_real_field, tmp_path):
    result = python("-c", SCRIPT.format(where=where, has_real_field=has_real_field), ranks=2, cwd=tmp_path, check=False)
    assert [path.read_text() for path in tmp_path.glob("raised")] == ["disk full"], result.stderr
