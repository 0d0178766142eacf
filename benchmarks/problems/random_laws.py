"""Seeded random laws in the gradient, with loads, units and bad guesses, in two and three dimensions."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, dx, exp, grad, inner, sin

from benchmarks.problems.draws import decades
from benchmarks.problems.gradient_laws import cavity
from benchmarks.problems.problem import Problem
from firedrake_kacanov import laws

FAMILIES = ("power", "power", "power", "variable_power", "carreau", "bingham", "glen", "saturation",
            "conductivity", "cavity")
GUESSES = ("zero", "zero", "noise", "large", "small", "opposite")


@dataclass
class Generated:
    label: str
    problem: Problem


@cache
def _mesh(dimension: int, cells: int) -> Any:
    return fd.UnitSquareMesh(cells, cells) if dimension == 2 else fd.UnitCubeMesh(cells, cells, cells)


def generate(seed: int) -> Generated:
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed // 2 % len(FAMILIES)]
    guess = str(rng.choice(GUESSES))
    if family == "cavity":
        label, problem, size = _cavity(rng)
    else:
        label, problem, size = _diffusion(family, rng)
    _set_guess(problem.u.subfunctions[0], guess, size, rng)
    problem.keep_guess()
    return Generated(f"{label}, {guess} guess", problem)


def _law(family: str, rng: np.random.Generator, t: Any, w: Any, x: Any, linear_values: dict) -> tuple[str, Any, float]:
    """A label, the coefficient for a solution w of order one, and a fitting size of load. Fills ``linear_values``."""
    def eased(value: float, linear: float) -> Constant:
        linear_values[constant := Constant(value)] = linear
        return constant

    def draw(low: float, high: float) -> Constant:
        return Constant(decades(rng, low, high))

    if family == "power":
        p = float(np.exp(rng.uniform(np.log(1.1), np.log(20))))
        # Below p = 1.4 the unregularised solution has gradients that doubles cannot resolve.
        epsilon = 0.0 if p > 1.4 and rng.random() < 0.3 else decades(rng, -6, -1)
        return f"p = {p:.2f}, epsilon = {epsilon:.0e}", laws.power_law(t, eased(p, 2), Constant(epsilon)), 4.0
    if family == "variable_power":
        low, high = rng.uniform(1.2, 2.5), rng.uniform(2, 8)
        p = eased(low, 2) + eased(high - low, 0) * x[0]
        return f"p from {low:.2f} to {high:.2f}", laws.power_law(t, p, draw(-5, -1)), decades(rng, 0, 1.3)
    if family == "carreau":
        n = rng.uniform(0.2, 1.8)
        return f"Carreau n = {n:.2f}", laws.carreau(t, 1, draw(-4, -1), draw(0, 3), Constant(n)), decades(rng, -1, 1)
    if family == "bingham":
        mu = laws.bingham(t, 1, Constant(yield_stress := decades(rng, -0.5, 1.3)), draw(-5, -2))
        return f"Bingham yield {yield_stress:.2g}", mu, yield_stress * decades(rng, 0.2, 1)
    if family == "glen":
        epsilon = 0.0 if rng.random() < 0.3 else decades(rng, -8, -3)
        mu = laws.glen(t, 1, eased(rng.uniform(2, 4.5), 1), Constant(epsilon))
        return f"Glen epsilon = {epsilon:.0e}", mu, 3.0
    if family == "saturation":
        return "saturation", laws.brauer(t, draw(-3, -1), draw(-0.3, 0.7), 1, draw(2.5, 4)), decades(rng, 0.5, 3)
    rate = rng.uniform(-3, 4)
    return f"k = exp({rate:.2f} u)", exp(eased(rate, 0) * w), 1.0


def _diffusion(family: str, rng: np.random.Generator) -> tuple[str, Problem, float]:
    dimension = 2 if rng.random() < 0.7 else 3
    mesh = _mesh(dimension, int(rng.choice([24, 33, 48] if dimension == 2 else [7, 10])))
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v, x = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
    u_unit, F_unit = (decades(rng, -9, 9) if rng.random() < 0.5 else 1.0 for _ in range(2))
    w = u / Constant(u_unit)
    label, mu, size = _law(family, rng, inner(grad(w), grad(w)), w, x, linear_values := {})

    def wave() -> Any:
        return sin(inner(Constant(rng.uniform(-7, 7, dimension)), x) + Constant(rng.uniform(0, 6)))

    driven_by = str(rng.choice(["load", "load", "boundary", "both"]))
    # With k falling in u, a large source has no steady state.
    size *= 0.05 if family == "conductivity" else decades(rng, -0.3, 0.3)
    load = fd.Function(V).interpolate(Constant(size * (driven_by != "boundary")) * (Constant(rng.random()) + wave()))
    boundary_size = u_unit * decades(rng, -1, 0) * (driven_by != "load" or family == "conductivity")
    boundary = fd.Function(V).interpolate(Constant(boundary_size) * wave())
    bcs = [fd.DirichletBC(V, boundary, "on_boundary" if rng.random() < 0.7 else (1, 2))]
    measure = dx(degree=2)
    F = Constant(F_unit) * (mu * inner(grad(w), grad(v)) - load * v) * measure
    picard = Constant(F_unit / u_unit) * mu * inner(grad(fd.TrialFunction(V)), grad(v)) * measure
    return f"{label}, {dimension}D, {driven_by}", Problem(F, u, bcs, picard, linear_values=linear_values), u_unit


def _cavity(rng: np.random.Generator) -> tuple[str, Problem, float]:
    family = str(rng.choice(["power", "carreau", "bingham", "glen"]))
    labels, linear_values = [], {}

    def law(s: Any) -> Any:
        if family == "power":
            labels.append(f"p = {(p := rng.uniform(1.3, 5)):.2f}")
            linear_values[exponent := Constant(p)] = 2
            return laws.power_law(s, exponent, Constant(decades(rng, -4, -1)))
        label, mu, _ = _law(family, rng, s, None, None, linear_values)
        labels.append(label)
        return mu

    speed = decades(rng, -1, 1)
    problem = cavity(law, _mesh(2, 12), Constant(speed))
    problem.linear_values = linear_values
    return f"{labels[0]}, cavity", problem, speed


def _set_guess(u: fd.Function, kind: str, size: float, rng: np.random.Generator) -> None:
    x = fd.SpatialCoordinate(u.function_space().mesh())
    bump = fd.Function(u.function_space())
    shape = sin(np.pi * x[0]) * sin(np.pi * x[1])
    bump.interpolate(fd.as_vector([shape, shape]) if u.ufl_shape else shape)
    if kind == "noise":
        u.dat.data[:] = size * rng.uniform(-1, 1, u.dat.data.shape)
    else:
        u.assign({"zero": 0, "large": decades(rng, 0.5, 1.5), "small": 1e-6, "opposite": -2}[kind] * size * bump)
