"""Small models of the kinds that people couple, each of which can be posed in any units."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake import Constant, det, div, dot, ds, dx, exp, grad, inner, ln, sqrt, sym, tr

from benchmarks.case import Case
from benchmarks.coupled import AT_REST, ONE, Model

ZERO = Constant(0.0)


class Study(NamedTuple):
    model: Model
    #: A functional of the fields.
    measure: Callable[..., Any]
    #: Yields before each solve, given the unknown.
    stages: Callable[[fd.Function], Iterable] = lambda z: [None]
    bounds: Callable[[Any], Any] = lambda Z: None

    def posed(self, units: Any = 1.0, weights: Any = 1.0) -> Case:
        """With each unknown multiplied by its unit, and each equation by its weight."""
        units, weights = (np.broadcast_to(scale, len(self.model.spaces)) for scale in (units, weights))
        problem = self.model.posed(units, weights)
        fields = (part / Constant(unit) for part, unit in zip(problem.u.subfunctions, units, strict=True))
        return Case(problem, self.measure(*fields), bounds=self.bounds(problem.u.function_space()),
                    stages=lambda: self.stages(problem.u))


def study(spaces: list, residual: Callable, conditions: list, guess: list, measure: Callable,
          arguments: Callable[[Any], dict] = lambda Z: {}, **rest: Any) -> Study:
    return Study(Model(spaces, residual, conditions, guess, ONE, arguments), measure, **rest)


def moved(mesh: Any, position: Callable[[np.ndarray], np.ndarray]) -> Any:
    mesh.coordinates.dat.data[:] = position(mesh.coordinates.dat.data_ro)
    return mesh


def lagrange(mesh: Any, *degrees: int) -> list:
    return [fd.FunctionSpace(mesh, "CG", degree) for degree in degrees]


def vector(mesh: Any, degree: int = 2) -> list:
    return [fd.VectorFunctionSpace(mesh, "CG", degree)]


def at_vertices(dimension: int) -> Any:
    """The measure that lumps a linear element's mass."""
    vertices = np.eye(dimension + 1)[:, 1:]
    return dx(scheme=QuadratureRule(PointSet(vertices), [1 / (dimension * (dimension + 1))] * (dimension + 1)))


def buffer() -> Study:
    """Hydroxide enters a layer 0.1 mm thick, and is taken up by a fast reversible reaction."""
    def residual(acid: Any, base: Any, salt: Any, p: Any, q: Any, r: Any) -> Any:
        fluxes = sum(D * c.dx(0) * v.dx(0) for D, c, v in ((1e-9, acid, p), (5e-9, base, q), (1e-9, salt, r)))
        return (fluxes + (1e5 * acid * base - 1e3 * salt) * (p + q - r)) * dx - 5e-4 * q * ds(2)

    bulk = list(map(Constant, (100, 1e-3, 10)))
    return study(lagrange(fd.IntervalMesh(50, 1e-4), 1, 1, 1), residual, [(i, c, 1) for i, c in enumerate(bulk)], bulk,
                 lambda acid, base, salt: salt * ds(2))


def charged_wall(charges: Iterable[float] = (-0.02, -0.05)) -> Study:
    """A double layer in SI units, with bulky cations. The wall is charged in stages."""
    mesh, charge = moved(fd.UnitIntervalMesh(100), lambda x: 8e-5 * np.expm1(14 * x) / np.expm1(14)), Constant(0)

    def residual(cations: Any, anions: Any, volts: Any, p: Any, q: Any, v: Any) -> Any:
        field, crowding = volts.dx(0) / 0.0257, cations.dx(0) / (1e4 - cations)
        return (1e-9 * (cations.dx(0) + cations * (field + crowding)) * p.dx(0)
                + 2e-9 * (anions.dx(0) - anions * field) * q.dx(0)
                + 6.94e-10 * volts.dx(0) * v.dx(0) + 96485 * (anions - cations) * v) * dx(degree=4) - charge * v * ds(1)

    bulk = [Constant(10), Constant(10), ZERO]
    return study(lagrange(mesh, 2, 2, 2), residual, [(i, c, 2) for i, c in enumerate(bulk)], bulk,
                 lambda *fields: fields[2] * ds(1), stages=lambda z: map(charge.assign, charges))


def membrane(debye: float = 0.05, guess: float = 1.0) -> Study:
    """Ions between a reservoir and a wall that is ten thermal volts below it and passes only cations."""
    screening = Constant(debye**2)

    def residual(phi: Any, cations: Any, anions: Any, v: Any, p: Any, q: Any) -> Any:
        fluxes = sum((c.dx(0) + sign * c * phi.dx(0)) * w.dx(0) for sign, c, w in ((1, cations, p), (-1, anions, q)))
        return (fluxes + screening * phi.dx(0) * v.dx(0) + (anions - cations) * v) * dx(degree=4)

    return study(lagrange(moved(fd.UnitIntervalMesh(200), np.square), 2, 2, 2), residual,
                 [(0, Constant(-10), 1), (0, ZERO, 2), (1, ONE, (1, 2)), (2, ONE, 2)], [ZERO, *[Constant(guess)] * 2],
                 lambda phi, cations, anions: cations * dx)


def diode(volts: float) -> Study:
    """A silicon junction in centimetres and thermal volts, with densities over the intrinsic one."""
    mesh, built_in, bias = fd.IntervalMesh(200, 2e-4), Constant(np.arcsinh(5e5)), Constant(volts / 0.02585)
    side = fd.sign(fd.SpatialCoordinate(mesh)[0] - 1e-4)

    def residual(psi: Any, phi_n: Any, phi_p: Any, v: Any, p: Any, q: Any) -> Any:
        n, holes = exp(psi - phi_n), exp(phi_p - psi)
        recombination = 1e7 * (n * holes - 1) / (n + holes + 2)
        return (6.47e-4 * 0.02585 * psi.dx(0) * v.dx(0) + (n - holes - 1e6 * side) * v + recombination * (q - p)
                + 36 * n * phi_n.dx(0) * p.dx(0) + 12 * holes * phi_p.dx(0) * q.dx(0)) * dx(degree=4)

    contacts = [(0, bias - built_in, 1), (1, bias, 1), (2, bias, 1), (0, built_in, 2), (1, ZERO, 2), (2, ZERO, 2)]
    return study(lagrange(mesh, 1, 1, 1), residual, contacts, [built_in * side, ZERO, ZERO],
                 lambda psi, *_: psi**2 / 2e-4 * dx)


def traps() -> Study:
    """Five time steps of hydrogen that fills deep traps in a metal, in atoms per cubic metre and within bounds."""
    spaces, sites, kT = lagrange(fd.IntervalMesh(200, 1e-3), 1, 1), 6.338e25, 0.08617
    old, hop = [fd.Function(V) for V in spaces], np.exp(-0.2 / kT)

    def residual(mobile: Any, held: Any, p: Any, q: Any) -> Any:
        capture = 2.62e-17 * hop * mobile * (sites - held) - 1e13 * np.exp(-2.5 / kT) * held
        storage = ((mobile - old[0]) * p + (held - old[1]) * q) / 1e3
        return (storage + capture * (p - q)) * at_vertices(1) + 1.9e-7 * hop * mobile.dx(0) * p.dx(0) * dx

    def stages(z: fd.Function) -> Iterable:
        for _ in range(5):
            yield [last.assign(part) for last, part in zip(old, z.subfunctions, strict=True)]

    def bounds(Z: Any) -> tuple:
        upper = fd.Function(Z).assign(np.inf)
        upper.sub(1).assign(sites)
        return fd.Function(Z), upper

    return study(spaces, residual, [(0, Constant(3e22), 1), (0, ZERO, 2)], [ZERO] * 2,
                 lambda mobile, held: 1e3 * held / sites * dx, stages=stages, bounds=bounds)


def uptake() -> Study:
    """Monod's law has a pole at u = -0.01, and roots without meaning beyond it."""
    return study(lagrange(fd.UnitSquareMesh(24, 24), 1),
                 lambda u, v: inner(grad(u), grad(v)) * dx + 100 * u / (0.01 + u) * v * at_vertices(2),
                 [(0, ONE, "on_boundary")], [ONE], lambda u: u * dx)


def rubber() -> Study:
    """An incompressible block at twice its length is half as high."""
    mesh = fd.UnitSquareMesh(4, 4)

    def residual(u: Any, p: Any, v: Any, q: Any) -> Any:
        G = fd.Identity(2) + grad(u)
        return (inner(G - fd.inv(G).T + p * fd.cofac(G), grad(v)) + (det(G) - 1) * q) * dx(degree=4)

    return study(vector(mesh) + lagrange(mesh, 1), residual, [(0, ZERO, 1, 0), (0, ZERO, 3, 1), (0, ONE, 2, 0)],
                 [AT_REST, ZERO], lambda u, p: u[1] * dx)


def cantilever() -> Study:
    """A neo-Hookean law in the principal stretches, whose derivative is 0/0 where they are equal."""
    def residual(u: Any, v: Any) -> Any:
        G = fd.variable(fd.Identity(2) + grad(u))
        C = G.T * G
        squares = [(tr(C) + sign * sqrt(tr(C) ** 2 - 4 * det(C))) / 2 for sign in (1, -1)]
        energy = (sum(squares) - ln(squares[0] * squares[1])) / 5.2 + 15 / 52 * ln(det(G)) ** 2
        return inner(fd.diff(energy, G), grad(v)) * dx(degree=4) + 1e-3 * v[1] * ds(2)

    return study(vector(fd.RectangleMesh(40, 4, 10, 1)), residual, [(0, AT_REST, 1)], [AT_REST], lambda u: u[1] * ds(2))


def distance() -> Study:
    """The eikonal equation with a little viscosity. Its root has nothing to freeze, and no derivative at zero."""
    return study(lagrange(fd.UnitSquareMesh(32, 32), 1),
                 lambda u, v: (0.005 * inner(grad(u), grad(v)) + (sqrt(dot(grad(u), grad(u))) - 1) * v) * dx,
                 [(0, ZERO, "on_boundary")], [ZERO], lambda u: u * dx)


def tidal_channel() -> Study:
    """Shallow water with quadratic drag over a shoal, from rest."""
    mesh = fd.RectangleMesh(24, 6, 4e3, 1e3)
    offset = (fd.SpatialCoordinate(mesh) - Constant((2e3, 300))) / 300

    def residual(u: Any, eta: Any, v: Any, q: Any) -> Any:
        depth = 20 + eta - 12 * exp(-dot(offset, offset))
        forces = grad(u) * u + 9.81 * grad(eta) + sqrt(dot(u, u)) * u / (400 * depth)
        return (dot(forces, v) + 10 * inner(grad(u), grad(v)) + div(depth * u) * q) * dx(degree=4)

    return study(vector(mesh) + lagrange(mesh, 1), residual,
                 [(1, Constant(0.5), 1), (1, ZERO, 2), (0, ZERO, "on_boundary", 1)], [AT_REST, ZERO],
                 lambda u, eta: u[0] / 4e6 * dx)


def indentation() -> Study:
    """A rigid cylinder on an elastic block, with a penalty of 1e8."""
    mesh = moved(fd.UnitSquareMesh(24, 24), lambda X: (X - [0, 1]) ** 2 * [1, -1])

    def residual(u: Any, v: Any) -> Any:
        overlap = fd.max_value(u[1] + 0.02 - fd.SpatialCoordinate(mesh)[0] ** 2, 0)
        return (7.69 * inner(sym(grad(u)), grad(v)) + 5.77 * div(u) * div(v)) * dx + 1e8 * overlap * v[1] * ds(4)

    return study(vector(mesh, 1), residual, [(0, AT_REST, 3), (0, ZERO, 1, 0)], [AT_REST], lambda u: u[1] * dx)


def heated_cavity() -> Study:
    """Air at a Rayleigh number of 1e6, from rest. The functional is the Nusselt number."""
    mesh = moved(fd.UnitSquareMesh(12, 12), lambda X: X - 0.35 / np.pi * np.sin(2 * np.pi * X))

    def residual(u: Any, p: Any, T: Any, v: Any, q: Any, s: Any) -> Any:
        return (0.71 * (inner(grad(u), grad(v)) - 1e6 * T * v[1]) + dot(grad(u) * u, v) - p * div(v) - q * div(u)
                + dot(grad(T), grad(s) + u * s)) * dx

    def nullspace(Z: Any) -> dict:
        constant = fd.VectorSpaceBasis(constant=True, comm=Z.comm)
        return {"nullspace": fd.MixedVectorSpaceBasis(Z, [Z.sub(0), constant, Z.sub(2)])}

    walls = [(0, AT_REST, "on_boundary"), (2, Constant(0.5), 1), (2, Constant(-0.5), 2)]
    return study(vector(mesh) + lagrange(mesh, 1, 2), residual, walls, [AT_REST, ZERO, ZERO],
                 lambda u, p, T: dot(grad(T), grad(T)) * dx, nullspace)


#: Each study, its functional where a stock solver ends under a ramp or from a good guess, and the most steps allowed.
KNOWN = {
    "buffer": (buffer, 59.944273, 8), "charged wall": (charged_wall, -0.11176963, 25),
    "membrane": (membrane, 0.43921444, 25), "reversed diode": (lambda: diode(-2), 3694.1297, 100),
    "traps": (traps, 0.29710958, 130), "uptake": (uptake, 0.20264523, 25), "rubber": (rubber, -0.25, 30),
    "cantilever": (cantilever, -3.2599108, 40), "distance": (distance, 0.16638243, 20),
    "tidal channel": (tidal_channel, 2.9076997, 60), "indentation": (indentation, -0.0022171761, 25),
    "heated cavity": (heated_cavity, 8.7051813, 25),
}
#: Studies to pose in several units, and their functionals.
SCALED = {"buffer": (buffer, 59.944273), "thin double layer": (lambda: membrane(0.01, guess=0), 0.47104493),
          "forward diode": (lambda: diode(0.5), 109.34203)}
