"""The adjoint's solve, as under ``ksponly``: one linear solve, to the KSP's tolerance and to none of the SNES's."""

from firedrake_kacanov.backend.settings import changed
from firedrake_kacanov.backend.tape import NOT_FINITE
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.vectors import fill
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.methods.problem import Problem


def solve_adjoint(problem: Problem, point: Point) -> Failure | None:
    """A multigrid of our choice solves once more, down to rounding, so that it is as accurate as factors."""
    snes, linear, operator = problem.snes, problem.linear, problem.operator
    if not point.is_finite:
        raise FloatingPointError(NOT_FINITE)
    problem.linear.policy.solve_accurately("this is the adjoint's solve")
    _publish(problem, point, 0)
    operator.assemble(point.x, Weights())
    with changed(snes.setUseEW, snes.getUseEW(), False):
        while point.plain_norm:
            if isinstance(correction := linear.solve(point.f, 0.0), Failure):
                return correction
            point = problem.residual.at(point.x - correction.x)
            if not linear.may_hide_errors:
                break
            # The operator is the same at every state, and its terms at this one give the level of rounding.
            operator.state = point.x
            linear.solve_to_rounding()
    _publish(problem, point, 1)
    return None


def _publish(problem: Problem, point: Point, iteration: int) -> None:
    snes = problem.snes
    fill(snes.getSolution(), point.x)
    fill(snes.getFunction()[0], point.f)
    snes.setIterationNumber(iteration)
    snes.setFunctionNorm(point.plain_norm)
    snes.monitor(iteration, point.plain_norm)
