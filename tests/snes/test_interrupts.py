"""An exception or Ctrl-C surfaces as itself, and leaves the solver usable."""

import signal
import sys

import firedrake as fd
import pytest
from helpers import CG, KACANOV, NEWTON, assert_close, make_solver, quasilinear, solved, values

from firedrake_kacanov import option_sets


@pytest.fixture(autouse=True)
def interruptible():
    """A process started in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def interrupt():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("where", ["pre_function_callback", "post_function_callback", "pre_jacobian_callback",
                                   "post_jacobian_callback", "monitor", "ksp_monitor"])
@pytest.mark.parametrize("action, error", [(lambda: 1 / 0, ZeroDivisionError), (interrupt, KeyboardInterrupt)])
def test_an_exception_surfaces_and_the_solver_can_be_used_again(where, action, error):
    F, u, bcs = quasilinear()
    solved(F, u, bcs, NEWTON)
    expected, calls = values(u), []

    def callback(*_):
        calls.append(None)
        if len(calls) == 2:
            action()

    solver = make_solver(F, u.assign(0), bcs, KACANOV | CG, **({where: callback} if "callback" in where else {}))
    if "monitor" in where:
        (solver.snes.ksp if where == "ksp_monitor" else solver.snes).setMonitor(callback)
    with pytest.raises(error):
        solver.solve()
    solver.solve()
    assert_close(values(u), expected, 1e-7)


@pytest.mark.parametrize("linear", [{}, option_sets.MULTIGRID], ids=["lu", "mg"])
def test_an_interrupt_at_any_moment_leaves_the_solver_as_it_was(linear):
    F, u, bcs = quasilinear(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)[-1])
    solved(F, u, bcs, NEWTON)
    expected, solver = values(u), solved(F, u.assign(0), bcs, KACANOV | linear)
    settings, calls_left = (solver.snes.ksp.getType(), solver.snes.ksp.getTolerances()), [0]

    def count_down(frame, event, _):
        calls_left[0] -= event == "call"
        if calls_left[0] == 0:
            sys.setprofile(None)
            interrupt()

    solver.snes.setMonitor(lambda _, step, norm: sys.setprofile(count_down if step < 4 and calls_left[0] else None))
    for moment in range(1, 1500, 23):
        calls_left[0] = moment
        u.assign(0)
        with pytest.raises(KeyboardInterrupt):
            solver.solve()
        assert (solver.snes.ksp.getType(), solver.snes.ksp.getTolerances()) == settings
    solver.solve()
    assert_close(values(u), expected, 1e-7)


def test_a_second_interrupt_does_not_wait():
    reached = []
    solver = make_solver(*quasilinear(), KACANOV,
                         pre_jacobian_callback=lambda _: [reached.append(interrupt()) for _ in range(2)])
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert len(reached) == 1 and signal.getsignal(signal.SIGINT) is signal.default_int_handler


class InterruptedJacobi:
    calls_left = 0

    def apply(self, pc, x, y):
        InterruptedJacobi.calls_left -= 1
        if InterruptedJacobi.calls_left == 0:
            interrupt()
        y.pointwiseDivide(x, pc.getOperators()[1].getDiagonal())


JACOBI = {"pc_type": "python", "pc_python_type": f"{__name__}.InterruptedJacobi"}


@pytest.mark.parametrize("linear", [
    JACOBI, {"pc_type": "gamg", "mg_levels": JACOBI}, {"pc_type": "mg", "mg_levels": JACOBI},
    {"pc_type": "mg", "mg_levels": JACOBI, "mat_type": "matfree", "mg_coarse_mat_type": "aij"},
])
@pytest.mark.parametrize("moment", [1, 25])
def test_an_interrupt_inside_the_preconditioner_leaves_the_solver_usable(linear, moment):
    F, u, bcs = quasilinear(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)[-1])
    solved(F, u, bcs, NEWTON)
    expected = values(u)
    solver = make_solver(F, u.assign(0), bcs, KACANOV | {"ksp_type": "cg"} | linear)
    InterruptedJacobi.calls_left = moment
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    solver.solve()
    assert_close(values(u), expected, 1e-7)


def test_an_exception_in_a_preconditioner_surfaces(monkeypatch):
    solver = make_solver(*quasilinear(), KACANOV | {"ksp_type": "cg"} | JACOBI)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(InterruptedJacobi, "apply", lambda *_: 1 / 0)
        solver.solve()
    solver.solve()


def test_an_exception_in_a_line_search_surfaces():
    calls = []

    def callback(_):
        calls.append(None)
        assert len(calls) != 2, "mine"

    solver = make_solver(*quasilinear(), {"snes_linesearch_type": "kacanov_taylor"}, pre_function_callback=callback)
    with pytest.raises(AssertionError, match="mine"):
        solver.solve()
    solver.solve()
