"""Sound models that look broken: a singular operator, a body that nothing holds yet, stiff reactions, S-curves."""

import firedrake as fd
import numpy as np
from firedrake import Constant, ds, dx, exp, grad, inner
from scipy.optimize import brentq

from benchmarks.case import Case
from benchmarks.problems import Problem
from benchmarks.reported import on_interval


def insulated_bar(imbalance: float = 0.0, has_nullspace: bool = True) -> Case:
    """The flux u' + u'^3 is 2 at both ends, so u' = 1 and u is determined only up to a constant."""
    u, v, _ = on_interval(16)
    F = ((1 + u.dx(0) ** 2) * u.dx(0) * v.dx(0) - Constant(imbalance) * v) * dx + 2 * v * ds(1) - 2 * v * ds(2)
    constants = fd.VectorSpaceBasis(constant=True, comm=u.comm)
    arguments = {"nullspace": constants, "transpose_nullspace": constants} if has_nullspace else {}
    return Case(Problem(F, u, [], None, arguments), u.dx(0) * dx)


def open_contact(gap: float) -> Case:
    """A unit force pushes a free bar across a gap, on to a spring of stiffness 100. Its end stops 0.01 further."""
    u, v, _ = on_interval(16)
    F = (1 + u.dx(0) ** 2) * u.dx(0) * v.dx(0) * dx - v * ds(1) + 100 * fd.max_value(u - Constant(gap), 0) * v * ds(2)
    return Case(Problem(F, u, [], None), u * ds(2))


def radiating_bar() -> Case:
    """Only radiation cools it, whose derivative vanishes at the guess. The radiating end has T^4 = 16."""
    T, v, _ = on_interval(16)
    return Case(Problem((T.dx(0) * v.dx(0) - 16 * v) * dx + abs(T) ** 3 * T * v * ds(2), T, [], None), T * ds(2))


def robertson(dt: float) -> Case:
    """One implicit step of Robertson's reactions. Only the time derivative fixes the total."""
    V = on_interval(40)[0].function_space()
    z, step = fd.Function(V * V * V), Constant(dt)
    z.sub(0).assign(1)
    (a, b, c), (p, q, r) = fd.split(z), fd.TestFunctions(z.function_space())
    slow, fast, back = 0.04 * a, 3e7 * b * b, 1e4 * b * c
    F = (((a - 1) / step + slow - back) * p + (b / step - slow + fast + back) * q + (c / step - fast) * r
         + 1e-3 * inner(grad(z), grad(fd.TestFunction(z.function_space())))) * dx
    return Case(Problem(F, z, [], None), c * dx)


def robertson_product(dt: float) -> float:
    """The third species after that step, from the one equation that is left when a and c are eliminated."""
    def balance(b: float) -> float:
        c = 3e7 * dt * b * b
        return (b + c) / dt - 0.04 * (1 - b - c) + 1e4 * b * c

    return 3e7 * dt * brentq(balance, 0, 1, xtol=1e-30) ** 2


def pellet(load: float) -> Case:
    """An exothermic second-order reaction. Past the fold of its cold branch, only the hot one is left."""
    u, v, _ = on_interval(40)
    F = u.dx(0) * v.dx(0) * dx - Constant(load) * (1 - u / Constant(8)) ** 2 * exp(u) * v * dx(degree=4)
    return Case(Problem(F, u, [fd.DirichletBC(u.function_space(), 0, (1, 2))], None), u * dx)


def snap_through(load: float) -> Case:
    """A uniform load on a foundation whose force u^3 - 6u^2 + 10u has a peak of 5.09."""
    u, v, _ = on_interval(16)
    F = (u.dx(0) * v.dx(0) + (u**3 - 6 * u * u + 10 * u - Constant(load)) * v) * dx
    return Case(Problem(F, u, [], None), u * dx)


def snapped(load: float) -> float:
    return np.roots([1, -6, 10, -load]).real.max()


#: Each case, and its functional in closed form. The pellet's is where Newton's method ends from u = 7.
KNOWN = {
    "insulated bar": (insulated_bar, 1.0),
    "insulated bar with no null space given": (lambda: insulated_bar(has_nullspace=False), 1.0),
    "insulated bar slightly out of balance": (lambda: insulated_bar(1e-6), 1.0),
    "narrow gap": (lambda: open_contact(0.01), 0.02),
    "wide gap": (lambda: open_contact(100), 100.01),
    "radiating bar": (radiating_bar, 2.0),
    "Robertson with dt 1e2": (lambda: robertson(1e2), robertson_product(1e2)),
    "Robertson with dt 1e5": (lambda: robertson(1e5), robertson_product(1e5)),
    "pellet at load 6": (lambda: pellet(6), 5.5979943),
    "pellet at load 20": (lambda: pellet(20), 6.6510105),
    "snap-through at load 6": (lambda: snap_through(6), snapped(6)),
    "snap-through at load 20": (lambda: snap_through(20), snapped(20)),
}
