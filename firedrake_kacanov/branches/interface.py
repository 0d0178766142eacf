"""The functions that follow a branch and find a solution's modes, and the checks of their arguments."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from numbers import Integral
from typing import Any

import firedrake
import numpy as np
import petsctools
import ufl
from firedrake import NonlinearVariationalProblem, NonlinearVariationalSolver

from firedrake_kacanov.arguments import did_you_mean, require
from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.trial import Lender, posed_by
from firedrake_kacanov.branches.branch import Branch, ContinuationError, Setting, checked_value, refuse_taping
from firedrake_kacanov.branches.curve import Sizes, mode_functions
from firedrake_kacanov.branches.special import real_modes
from firedrake_kacanov.branches.tracer import AcceptedPoint, Tracer
from firedrake_kacanov.core.iterates import Guess, Stage
from firedrake_kacanov.forms.assembly import array_of, data_of
from firedrake_kacanov.forms.spaces import is_real
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.modes.nearest import has_slepc, require_slepc
from firedrake_kacanov.modes.spectrum import Spectrum

_SOLVER_ARGUMENTS = inspect.getfullargspec(inspect.unwrap(NonlinearVariationalSolver.__init__)).kwonlyargs
# The least tolerance of the corrector, as smaller Newton steps are rounding.
_TIGHTEST = 1e-12


def continuation(problem: NonlinearVariationalProblem | NonlinearVariationalSolver, parameter: Any, to: float,
                 functional: Any = None, *, solver_parameters: Mapping[str, Any] | None = None,
                 stability: bool | None = None, monitor: bool = False,
                 callback: Callable[[firedrake.Function, float], Any] | None = None, max_points: int = 500,
                 max_step: float | None = None, keep_solutions: bool = False, **solver_arguments: Any) -> Branch:
    """Follow the solutions of ``problem`` through any folds, as ``parameter`` goes from its present value to ``to``.

    The first point is an ordinary solve from ``u``. The branch ends exactly where the parameter reaches ``to`` or comes
    back to its first value, and ``u`` and the parameter are left there. A failure raises :class:`ContinuationError`.

    :arg problem: a problem, or a solver of any type, whose options and arguments then apply.
    :arg parameter: a scalar Constant or Real Function, in F or in a boundary value.
    :arg functional: a form with no arguments, or a Python function of ``u``, to record at each point; or a
        dictionary of them by name. The default is the L2 norm of ``u``.
    :arg solver_parameters: the options of the first solve, whose ``snes_type`` is ``kacanov`` unless given. Its linear
        solver and its ``snes_rtol`` apply to every point.
    :arg stability: whether to count the growing modes, and so find branch points and Hopf points. That needs SLEPc.
        The default is to do it if SLEPc is installed, and to go on with a warning where the count cannot be shown.
    :arg monitor: whether to print a line for each point.
    :arg callback: called with ``u`` and the parameter's value at each point. A true result ends the branch.
    :arg max_points: the number of points at which the branch ends.
    :arg max_step: the greatest change of the parameter between two points.
    :arg keep_solutions: whether to keep a copy of every solution, in ``branch.solutions``.
    :arg solver_arguments: the other arguments of a NonlinearVariationalSolver, such as ``nullspace`` and ``appctx``.
    """
    def points(tracer: Tracer) -> Iterator[AcceptedPoint]:
        first = tracer.first(state, Sizes(guess_sizes, 0.0), to)
        return chain([first], tracer.points(first, state))

    solver = _solver(continuation, problem, solver_parameters, solver_arguments)
    posed, arguments = posed_by(solver)
    require(callback, Callable | None, "continuation", "a Python function of u and the parameter for callback")
    require(max_points, Integral, "continuation", "a whole number for max_points")
    if max_points < 1:
        raise ValueError(f"max_points must be positive, not {max_points}.")
    if max_step is not None and not checked_value(max_step, "continuation", "max_step") > 0:
        raise ValueError(f"max_step must be positive, not {max_step}.")
    refuse_taping("continuation")
    to, functionals = checked_value(to, "continuation", "to"), _functionals(functional)
    start = _checked_parameter(posed, parameter, to, has_callbacks=any(map(callable, arguments.values())))
    if stability:
        require_slepc()

    eigen = Lender(solver, has_mass=True) if stability or (stability is None and has_slepc()) else None
    setting = Setting(Lender(solver), eigen, bool(stability), parameter, functionals, max(solver.snes.rtol, _TIGHTEST),
                      bool(monitor), callback, max_points, float(max_step or math.inf), bool(keep_solutions))
    branch = Branch(setting, (min(start, to), max(start, to)))
    # A solution that is zero but for rounding has no size of its own.
    guess_sizes = np.array([posed.u.comm.allreduce(np.abs(part.dat.data_ro).max(initial=0.0), op=max)
                            for part in posed.u.subfunctions])
    try:
        solver.solve()
    except firedrake.ConvergenceError as error:
        raise ContinuationError(f"The branch has no first point, at the parameter {start:.8g}.\n{error}",
                                branch) from None
    del solver
    state = Stage(array_of(posed.u_restrict), start)
    branch.follow(points, to)
    return branch


@dataclass(frozen=True, eq=False)
class Stability:
    """The leading modes v of a solution, each of which grows as exp(sigma t): F' v = -sigma M v."""

    #: The complex rates sigma, from the greatest real part down. They include every one that grows.
    rates: np.ndarray
    #: A Function for each rate. Those of a complex pair are the mode's real and imaginary parts.
    modes: tuple[firedrake.Function, ...] = field(repr=False)
    #: The number of modes that grow.
    unstable: int


def stability(subject: NonlinearVariationalProblem | NonlinearVariationalSolver, count: int = 6, *,
              solver_parameters: Mapping[str, Any] | None = None, **solver_arguments: Any) -> Stability:
    """The growth rates and modes of M du/dt = -F(u) at the present ``u``, which stays as it is. This needs SLEPc.

    :arg subject: a problem, or a solver of any type, whose linear solver, null spaces and ``appctx`` then apply.
    :arg count: the number of rates, unless more grow.
    :arg solver_arguments: for a problem, these and ``solver_parameters`` are those of a NonlinearVariationalSolver.
        M is ``appctx["kacanov_mass"]``, or else each evolving field's mass matrix.
    """
    def task(problem: Problem, _: Callable[[], None]) -> Stability:
        point = problem.residual.at(array_of(problem.user.u))
        modes = Spectrum(problem, Guess(point)).modes(problem, point, count)
        kept = min(max(count, modes.growing), len(modes.rates))
        indices = np.arange(kept + int(kept > 0 and modes.rates[kept - 1].imag > 0))
        vectors, functions = real_modes(modes, indices), list[firedrake.Function]()
        for index in indices[modes.rates[indices].imag >= 0]:
            functions += mode_functions(problem, vectors[index:index + 1 + int(modes.rates[index].imag > 0)], True)
        return Stability(modes.rates[indices], tuple(functions), modes.growing)

    solver = _solver(stability, subject, solver_parameters, solver_arguments)
    require(count, Integral, "stability", "a whole number for count")
    if count < 1:
        raise ValueError(f"count must be positive, not {count}.")
    require_slepc()
    return Lender(solver, has_mass=True).run(task)


def _solver(function: Callable, subject: Any, options: Any, arguments: dict[str, Any]) -> NonlinearVariationalSolver:
    """``subject`` if it is a solver, and otherwise one for it with these options and arguments."""
    name = function.__name__
    require(subject, NonlinearVariationalProblem | NonlinearVariationalSolver, name,
            "a NonlinearVariationalProblem or a NonlinearVariationalSolver")
    require(options, Mapping | None, name, "a dictionary for solver_parameters")
    is_solver = isinstance(subject, NonlinearVariationalSolver)
    if "bounds" in arguments or (is_solver and capi.has_finite_bounds(subject.snes)):
        raise NotImplementedError(f"{name} does not support bounds. Write the contact as a penalty in F, or pass the "
                                  "problem alone to leave them out.")
    for unknown in sorted(set(arguments) - set(_SOLVER_ARGUMENTS)):
        known = [*inspect.signature(function).parameters, *_SOLVER_ARGUMENTS]
        raise TypeError(f"{name} does not take {unknown}. {did_you_mean(unknown, known)}")
    if not is_solver:
        options = {"snes_type": "kacanov"} | petsctools.flatten_parameters(dict(options or {}))
        return NonlinearVariationalSolver(subject, solver_parameters=options, **arguments)
    if options is not None or arguments:
        raise TypeError(f"{name} takes a solver's arguments only with a problem, as a solver has its own.")
    return subject


def _functionals(functional: Any) -> dict[str, Callable[[firedrake.Function], float]]:
    named = functional if isinstance(functional, Mapping) else {"functional": functional}
    if not named:
        raise ValueError("continuation needs at least one functional in a dictionary of them, or None.")
    return {name: _measure(item) for name, item in named.items()}


def _measure(functional: Any) -> Callable[[firedrake.Function], float]:
    if functional is None:
        return lambda u: float(firedrake.norm(u))
    if isinstance(functional, ufl.BaseForm) and not functional.arguments():
        return lambda u: float(firedrake.assemble(functional))
    if isinstance(functional, ufl.BaseForm | ufl.classes.Expr) or not callable(functional):
        raise TypeError("continuation needs for functional a form with no test function, such as u * dx, or a Python "
                        f"function of u, not {type(functional).__name__}.")
    return lambda u: float(functional(u))


def _checked_parameter(problem: NonlinearVariationalProblem, parameter: Any, to: float, has_callbacks: bool) -> float:
    """Its present value. A callback or an EquationBC may use it unseen."""
    def boundary_values(value: float) -> np.ndarray:
        parameter.assign(value)
        values = firedrake.Function(problem.u_restrict.function_space())
        for bc in problem.dirichlet_bcs():
            bc.apply(values)
        return np.concatenate([part.dat.data_ro.ravel() for part in values.subfunctions])

    is_number = isinstance(parameter, firedrake.Constant) or (
        isinstance(parameter, firedrake.Function) and is_real(parameter.function_space()))
    if not is_number or parameter.ufl_shape:
        raise TypeError("continuation needs a scalar Constant or Real Function for parameter, "
                        f"not {'a vector or a tensor' if is_number else type(parameter).__name__}.")
    if (start := checked_value(float(parameter), "continuation", "the parameter's present value")) == to:
        raise ValueError(f"to is {to}, which is the parameter's present value. Give the value to go to.")
    may_be_unseen = has_callbacks or any(isinstance(bc, firedrake.EquationBC) for bc in problem.bcs)
    if not (may_be_unseen or any(datum is parameter for datum in data_of(problem.F))):
        # An irrational fraction of the way, as a periodic value could be the same at both ends.
        changes = boundary_values(start + (to - start) / np.pi) != boundary_values(start)
        if not problem.u.comm.allreduce(bool(changes.any()), op=max):
            raise ValueError("The parameter is neither in F nor in a boundary value. Write it into them as an "
                             "expression: a Function that was interpolated from it does not follow it.")
    return start
