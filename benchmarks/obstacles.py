"""Problems with bounds: python -m benchmarks.obstacles times the ball beside PETSc's vinewtonrsls."""

import argparse
import time
from itertools import product
from operator import itemgetter
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import conditional, dx, grad, inner, sqrt
from firedrake.mg.utils import get_level

from benchmarks import problems
from benchmarks.peers import parse
from firedrake_kacanov import history, laws, option_sets

Bounded = tuple[problems.Problem, tuple[fd.Function, fd.Function]]
PEER = {"snes_type": "vinewtonrsls", "snes_max_it": 999}


def between(u: fd.Function, lower: Any = -np.inf, upper: Any = np.inf) -> tuple[fd.Function, fd.Function]:
    """Bounds in the space of ``u``, from numbers or expressions."""
    def function(bound: Any) -> fd.Function:
        result = fd.Function(u.function_space())
        return result.assign(bound) if np.isscalar(bound) else result.interpolate(bound)

    return function(lower), function(upper)


def ball_mesh(cells: int, refinements: int = 0) -> Any:
    coarse = cells // 2**refinements
    return fd.MeshHierarchy(fd.RectangleMesh(coarse, coarse, 2, 2, originX=-2, originY=-2), refinements)[-1]


def ball(mesh: Any, degree: int = 1) -> Bounded:
    """A membrane over a hemisphere that goes on along its tangent beyond r = 0.9."""
    u, _ = problems.unknown(mesh, degree)
    x = fd.SpatialCoordinate(mesh)
    r, edge = sqrt(inner(x, x)), np.sqrt(1 - 0.9**2)
    obstacle = conditional(r <= 0.9, sqrt(abs(1 - r**2)), edge - 0.9 / edge * (r - 0.9))
    bcs = [fd.DirichletBC(u.function_space(), -0.680259411891719 * fd.ln(r) + 0.471519893402112, "on_boundary")]
    return problems.diffusion(u, 1, None, bcs), between(u, obstacle)


def dome(mesh: Any, p: float) -> Bounded:
    """The p-Laplacian, pressed down on a paraboloid."""
    u, t = problems.unknown(mesh)
    x, y = fd.SpatialCoordinate(mesh)
    v = fd.TestFunction(u.function_space())
    F = (laws.power_law(t, fd.Constant(p), 1e-6) * inner(grad(u), grad(v)) + 2 * v) * dx(degree=1)
    problem = problems.Problem(F, u, [fd.DirichletBC(u.function_space(), 0, "on_boundary")], None)
    return problem, between(u, 0.2 - 3 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))


def ice_cap(roughness: float) -> Bounded:
    """Shallow ice in SI units, whose surface may not sink below a bed with bumps of this height."""
    width, year = 1.8e6, 3.156e7
    surface, slope = problems.unknown(fd.RectangleMesh(16, 16, width, width, diagonal="crossed"))
    V = surface.function_space()
    (x, y), v = fd.SpatialCoordinate(V.mesh()) / width, fd.TestFunction(V)
    bumps = sum(size * fd.sin(i * np.pi * x) * fd.sin(j * np.pi * y) for size, i, j in ((1, 5, 4), (0.5, 11, 9)))
    bed = fd.Function(V).interpolate(fd.Constant(roughness) * bumps)
    radius = width / 7e5 * sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2)
    snow = fd.Function(V).interpolate(fd.max_value(1 - radius**3, -1) / year)
    surface.interpolate(bed + 400 * year * fd.max_value(snow, 0))
    diffusivity = 9e-13 * (surface - bed + 20) ** 5 * (slope + 1e-8)
    F = diffusivity * inner(grad(surface), grad(v)) * dx(degree=5) - snow * v * dx
    return problems.Problem(F, surface, [fd.DirichletBC(V, bed, "on_boundary")], None), between(surface, bed)


def punch(depth: float) -> Bounded:
    """A parabolic punch is pressed into a neo-Hookean block, whose cells are 0.05 high."""
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(20, 20), "CG", 1)
    u, (x, y) = fd.Function(V), fd.SpatialCoordinate(V.mesh())
    G = fd.Identity(2) + grad(u)
    F = fd.derivative((inner(G, G) / 2 - fd.ln(fd.det(G)) + fd.ln(fd.det(G)) ** 2) * dx(degree=1), u)
    lower, upper = between(u, upper=fd.as_vector([2, conditional(y > 0.99, x * x - fd.Constant(depth), 2)]))
    upper.dat.data[upper.dat.data_ro == 2] = np.inf
    return problems.Problem(F, u, [fd.DirichletBC(V, 0, 3), fd.DirichletBC(V.sub(0), 0, 1)], None), (lower, upper)


def timed(case: Bounded, options: dict) -> tuple[float, Any]:
    """The seconds to make a solver and solve, which are infinite after a failure."""
    problem, bounds = case
    problem.reset()
    start, solver = time.perf_counter(), problem.solver(options)
    try:
        solver.solve(bounds=bounds)
    except (fd.ConvergenceError, fd.PETSc.Error):
        return np.inf, solver.snes
    return time.perf_counter() - start, solver.snes


def nested_by_hand(cases: list[Bounded], options: dict, residual: float) -> float:
    """The seconds for a loop over the meshes of a hierarchy, each from the solution below, to this last residual."""
    start = time.perf_counter()
    for number, (problem, bounds) in enumerate(cases):
        problem.reset()
        if number:
            fd.prolong(cases[number - 1][0].u, problem.u)
        tolerance = {"snes_rtol": 0.0, "snes_atol": residual} if problem is cases[-1][0] else {"snes_rtol": 1e-2}
        problem.solver(options | tolerance).solve(bounds=bounds)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refinements", type=int, default=6, help="of 8 cells a side")
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parse(parser)
    finest = ball_mesh(8 * 2**arguments.refinements, arguments.refinements)
    cases = [ball(mesh) for mesh in get_level(finest)[0]]
    small, large = ball(ball_mesh(128, 4)), cases[-1]
    linear = {"lu": {}, "cholesky": {"ksp_type": "preonly", "pc_type": "cholesky"},
              **{f"{name} {rtol}": {"ksp_type": "cg", "pc_type": name, "ksp_rtol": rtol}
                 for name, rtol in product(("gamg", "icc"), (1e-1, 1e-2, 1e-4))}}
    peers = {f"{name}, {search}": PEER | {"snes_linesearch_type": search} | options
             for (name, options), search in product(linear.items(), ("none", "bt"))}
    ours = {"snes_type": "kacanov"} | option_sets.GRID_SEQUENCING
    for options in (ours, peers["lu, none"]):
        timed(small, options)
    ranked = sorted(peers, key=lambda name: timed(small, peers[name])[0])
    # The best of each preconditioner, as they scale differently.
    best = list({name.split()[0]: name for name in reversed(ranked)}.values())
    for name in sorted(best, key=ranked.index)[:2]:
        rounds = [(timed(large, ours), timed(large, peers[name])) for _ in range(arguments.repeats)]
        (seconds, snes), (peer_seconds, peer) = (min(runs, key=itemgetter(0)) for runs in zip(*rounds, strict=True))
        residual = 1e-8 * history(snes).initial_residual
        nested = min(nested_by_hand(cases[2:], peers[name], residual) for _ in range(arguments.repeats))
        print(f"{seconds:.1f} s and {snes.getIterationNumber()} steps against {peer_seconds:.1f} s and "
              f"{peer.getIterationNumber()} with {name}: {seconds / peer_seconds:.3f}. "
              f"Nested by hand, {nested:.1f} s: {seconds / nested:.2f}", flush=True)


if __name__ == "__main__":
    main()
