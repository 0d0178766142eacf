"""Magnets, superconductors, plasma and light."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, curl, dx, exp, grad, inner

from benchmarks.problems.draws import Random, decades, draw, field_like, manufactured, plane, wave_on
from benchmarks.problems.problem import Problem
from benchmarks.problems.spaces import DX_2, DX_3, interval, rectangle, scalars
from benchmarks.problems.units import ONE, Model
from firedrake_kacanov import laws


def magnet(mesh: fd.MeshGeometry) -> Problem:
    V = fd.FunctionSpace(mesh, "N1curl", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = ((1 + inner(curl(u), curl(u))) * inner(curl(u), curl(v)) + inner(1e-2 * u - fd.as_vector([0, 0, 10]), v)) * dx
    return Problem(F, u, [fd.DirichletBC(V, 0, "on_boundary")], None)


def curl_curl(rng: Random) -> Problem:
    """One step of a superconductor's power law, or of a softer one."""
    u, v, x = plane(rng, "N1curl")
    p = Constant(np.exp(rng.uniform(np.log(1.4), np.log(25))))
    mu = laws.power_law(curl(u) ** 2, p, Constant(decades(rng, -4, -1)))
    F = (Constant(decades(rng, -2, 0)) * mu * curl(u) * curl(v) + inner(u, v)) * DX_2
    solution = Constant(rng.uniform(0.05, 0.2)) * fd.as_vector([wave_on(rng, x), wave_on(rng, x)])
    return manufactured(F, u, field_like(u, solution))


def tokamak(rng: Random) -> Model:
    """Grad and Shafranov's equation for a plasma whose pressure has a steep pedestal."""
    t, current, pedestal, mesh = Constant(1), draw(rng, 0, 1), draw(rng, 0, 1.5), rectangle(int(rng.choice([20, 32])))
    radius, width = draw(rng, -0.5, 0.3) + fd.SpatialCoordinate(mesh)[0], draw(rng, -1.3, -0.5)

    def residual(psi: Any, v: Any) -> Any:
        source = current / radius + pedestal * radius * exp(-((psi / width) ** 2))
        return (inner(grad(psi), grad(v)) / radius - t * source * v) * dx(degree=4)

    return Model(scalars(mesh, 1, 2), residual, [(0, 0 * ONE, "on_boundary")], [0 * t], t, least=-1e-3)


def amplifier(rng: Random) -> Model:
    """Two laser beams cross a medium in opposite directions, and share its saturable gain."""
    t, gain, loss, inputs = Constant(1), draw(rng, 0.3, 1.5), draw(rng, -1, 0), [draw(rng, -3, 0) for _ in range(2)]
    cells = int(rng.choice([200, 400]))

    def residual(right: Any, left: Any, p: Any, q: Any) -> Any:
        net, upwind = t * (gain / (1 + right + left) - loss), Constant(0.5 / cells)
        return ((right.dx(0) - net * right) * (p + upwind * p.dx(0))
                - (left.dx(0) + net * left) * (q - upwind * q.dx(0))) * DX_3

    return Model(scalars(interval(cells), 2), residual, [(0, inputs[0], 1), (1, inputs[1], 2)], inputs, t, least=0)
