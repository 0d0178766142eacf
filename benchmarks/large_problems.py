"""Large problems for the choice of a linear solver. Each takes a factor on its cells in each direction."""

import math
from collections.abc import Callable
from functools import partial

import firedrake as fd
from firedrake import Constant, curl, div, ds, dx, grad, inner, sym

from benchmarks import problems
from benchmarks.problems import Problem


def square(cells: float, levels: int = 0) -> fd.MeshGeometry:
    mesh = fd.UnitSquareMesh(*[round(cells / 2**levels)] * 2)
    return fd.MeshHierarchy(mesh, levels)[-1] if levels else mesh


def cube(cells: float) -> fd.MeshGeometry:
    return fd.UnitCubeMesh(*[round(cells)] * 3)


def heat(mesh: fd.MeshGeometry) -> Problem:
    u, _ = problems.unknown(mesh)
    return problems.diffusion(u, 1 + u * u, lambda v: Constant(50) * v)


def solid(mesh: fd.MeshGeometry, lame: float = 1.0, degree: int = 1) -> Problem:
    """Its shear modulus falls with the strain. One face is held, and the opposite one sheared."""
    V = fd.VectorFunctionSpace(mesh, "CG", degree)
    u, v = fd.Function(V), fd.TestFunction(V)
    modulus = 0.1 + (1 + 100 * inner(sym(grad(u)), sym(grad(u)))) ** -0.25
    F = (2 * modulus * inner(sym(grad(u)), sym(grad(v))) + Constant(lame) * div(u) * div(v)) * dx - 0.1 * v[1] * ds(2)
    return Problem(F, u, [fd.DirichletBC(V, 0, 1)], None)


def flow(mesh: fd.MeshGeometry) -> Problem:
    """A Carreau fluid in a cavity of two or three dimensions."""
    Z = fd.VectorFunctionSpace(mesh, "CG", 2, name="velocity") * fd.FunctionSpace(mesh, "CG", 1, name="pressure")
    z = fd.Function(Z)
    (u, p), (v, q), (x, *others) = fd.split(z), fd.TestFunctions(Z), fd.SpatialCoordinate(mesh)
    mu = 1e-3 + (1 + 50 * inner(sym(grad(u)), sym(grad(u)))) ** -0.25
    F = (2 * mu * inner(sym(grad(u)), sym(grad(v))) - p * div(v) - q * div(u)) * dx(degree=4)
    lid = fd.as_vector([math.prod(16 * s**2 * (1 - s) ** 2 for s in (x, *others[1:])), *[0] * len(others)])
    bcs = [fd.DirichletBC(Z.sub(0), 0, "on_boundary"), fd.DirichletBC(Z.sub(0), lid, 4)]
    constants = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=Z.comm)])
    return Problem(F, z, bcs, None, {"nullspace": constants})


def with_term(mesh: fd.MeshGeometry, term: Callable) -> Problem:
    """A mild nonlinearity, which leaves Newton's method few steps, and a linear term that is hard for multigrid."""
    u, t = problems.unknown(mesh)
    problem = problems.diffusion(u, 1 + 1 / (1 + t), lambda v: Constant(10) * v)
    problem.F += term(u, fd.TestFunction(u.function_space())) * dx
    return problem


def anisotropy(u: fd.Function, v: fd.Argument) -> object:
    x, y = fd.SpatialCoordinate(u.function_space().mesh())
    along = fd.as_vector([fd.cos(3 * y + x), fd.sin(3 * y + x)])
    return Constant(1e6) * inner(along, grad(u)) * inner(along, grad(v)) - Constant(1e3) * v


def magnet(mesh: fd.MeshGeometry) -> Problem:
    V = fd.FunctionSpace(mesh, "N1curl", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = ((1 + inner(curl(u), curl(u))) * inner(curl(u), curl(v)) + inner(1e-2 * u - fd.as_vector([0, 0, 10]), v)) * dx
    return Problem(F, u, [fd.DirichletBC(V, 0, "on_boundary")], None)


def sheet(cells: float) -> Problem:
    """A thin layer, on cells that are a hundred times as wide as they are high."""
    return solid(fd.BoxMesh(round(cells), round(cells), 3, 1, 1, 0.03 / cells))


def ice(cells: int = 12, layers: int = 4) -> Problem:
    """The first-order model of a slab that is frozen to its bed, with Glen's law, in units of MPa, m and years."""
    mesh = fd.ExtrudedMesh(fd.SquareMesh(cells, cells, 2e4), layers, 1e3 / layers)
    V = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
    u, v, (x, y, _) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)

    def work(a: object, b: object) -> object:
        (D, shear_a), (E, shear_b) = ((sym(fd.as_tensor([w.dx(0), w.dx(1)])), w.dx(2)) for w in (a, b))
        return inner(D, E) + fd.tr(D) * fd.tr(E) + inner(shear_a, shear_b) / 2

    slope = 0.01 * (1 + fd.sin(math.pi * x / 1e4) * fd.sin(math.pi * y / 1e4) / 2)
    F = (100 ** (-1 / 3) * (work(u, u) / 2 + 1e-12) ** (-1 / 3) * work(u, v) - 9e-3 * slope * v[0]) * dx(degree=4)
    return Problem(F, u, [fd.DirichletBC(V, 0, "bottom")], None)


def scalars(mesh: fd.MeshGeometry, count: int) -> tuple[fd.Function, tuple, tuple]:
    z = fd.Function(fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", 1)] * count))
    return z, fd.split(z), fd.TestFunctions(z.function_space())


def walls(z: fd.Function, *conditions: tuple[int, float, object]) -> list[fd.DirichletBC]:
    return [fd.DirichletBC(z.function_space().sub(field), value, where) for field, value, where in conditions]


def joule(mesh: fd.MeshGeometry) -> Problem:
    """A conductor that its current heats, and whose conductivity falls as it warms."""
    z, (phi, T), (a, b) = scalars(mesh, 2)
    z.sub(0).interpolate(4 * fd.SpatialCoordinate(mesh)[0])
    current = grad(phi) / (1 + T * T)
    F = (inner(current, grad(a)) + (1 + T) * inner(grad(T), grad(b)) - inner(current, grad(phi)) * b) * dx(degree=2)
    return Problem(F, z, walls(z, (0, 0, 1), (0, 4, 2), (1, 0, (3, 5)[:mesh.geometric_dimension - 1])), None)


def species(mesh: fd.MeshGeometry, rate: float = 300.0) -> Problem:
    """A + B <-> C, each entering or leaving through one face."""
    z, (a, b, c), (p, q, r) = scalars(mesh, 3)
    z.assign(0.5)
    diffusion = inner(grad(a), grad(p)) + 2 * inner(grad(b), grad(q)) + 0.5 * inner(grad(c), grad(r))
    F = (diffusion + Constant(rate) * (a * b - 0.1 * c) * (p + q - r)) * dx(degree=3)
    return Problem(F, z, walls(z, (0, 1, 1), (1, 1, 2), (2, 0, 3)), None)


def hot_solid(mesh: fd.MeshGeometry) -> Problem:
    """A cantilever that expands and softens with the heat of its own strain."""
    z = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1))
    (u, T), (v, s) = fd.split(z), fd.TestFunctions(z.function_space())
    e = sym(grad(u))
    stress = fd.exp(-T) * (1 + inner(e, e)) ** -0.2 * e + (div(u) - 0.3 * T) * fd.Identity(len(u))
    F = inner(stress, grad(v)) + 0.2 * v[1] + (1 + T * T) * inner(grad(T), grad(s)) - (2 + inner(e, e)) * s
    return Problem(F * dx(degree=2), z, walls(z, (0, 0, 1), (1, 0, (1, 2))), None)


def warm_flow(mesh: fd.MeshGeometry) -> Problem:
    """Creeping convection between a hot wall and a cold one, in an open box, with a viscosity exp(-2T)."""
    z = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
                    * fd.FunctionSpace(mesh, "CG", 2))
    (u, p, T), (v, q, s) = fd.split(z), fd.TestFunctions(z.function_space())
    F = (2 * fd.exp(-2 * T) * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u) - 500 * T * v[len(u) - 1]
         + inner(grad(T), grad(s)) + inner(u, grad(T)) * s) * dx(degree=4)
    return Problem(F, z, walls(z, (0, 0, tuple(range(1, 2 * len(u)))), (2, 1, 1), (2, 0, 2)), None)


def discontinuous(mesh: fd.MeshGeometry) -> Problem:
    """k(T) heat by the symmetric interior penalty method."""
    V = fd.FunctionSpace(mesh, "DG", 1)
    u, v, n, h = fd.Function(V), fd.TestFunction(V), fd.FacetNormal(mesh), fd.CellDiameter(mesh)
    k, avg, jump = 1 + u * u, fd.avg, fd.jump
    F = (k * inner(grad(u), grad(v)) - 40 * v) * dx(degree=2)
    F += k * (30 / h * u * v - inner(grad(u), n) * v - inner(grad(v), n) * u) * ds(degree=3)
    F += (30 * avg(k) / avg(h) * jump(u) * jump(v) - inner(avg(k * grad(u)), jump(v, n))
          - inner(avg(k * grad(v)), jump(u, n))) * fd.dS(degree=3)
    return Problem(F, u, [], None)


def rubber(mesh: fd.MeshGeometry) -> Problem:
    """A neo-Hookean block that sags. Like the next, it names no quadrature degree."""
    u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    G = fd.Identity(len(u)) + grad(u)
    energy = (inner(G, G) / 2 - fd.ln(fd.det(G)) + fd.ln(fd.det(G)) ** 2 + 0.3 * u[1]) * dx
    return Problem(fd.derivative(energy, u), u, [fd.DirichletBC(u.function_space(), 0, 1)], None)


def thinning(mesh: fd.MeshGeometry) -> Problem:
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    v = fd.TestFunction(u.function_space())
    F = (fd.exp(u) * (1e-6 + inner(grad(u), grad(u))) ** -0.2 * inner(grad(u), grad(v)) - 8 * v) * dx
    return Problem(F, u, [fd.DirichletBC(u.function_space(), 0, "on_boundary")], None)


def cahn_hilliard(mesh: fd.MeshGeometry, pairs_gradients: bool) -> Problem:
    """One implicit step. The two orders of the test functions put the mass or the diffusion on the diagonal."""
    z, (c, mu), tests = scalars(mesh, 2)
    q, v = tests[::-1] if pairs_gradients else tests
    x = fd.SpatialCoordinate(mesh)
    old = z.sub(0).interpolate(0.6 + 0.1 * fd.sin(23 * x[0]) * fd.cos(17 * x[1])).copy(deepcopy=True)
    F = ((c - old) * q + 2e-6 * inner(grad(mu), grad(q)) + (mu - 200 * c * (1 - c) * (1 - 2 * c)) * v
         - 1e-2 * inner(grad(c), grad(v))) * dx
    return Problem(F, z, [], None)


POWER_LAW = partial(problems.p_laplace, 1.5, 1e-6)
MAIN: dict[str, Callable[[float], Problem]] = {
    "p1.5": lambda factor: POWER_LAW(square(512 * factor)),
    "p1.5_3d": lambda factor: POWER_LAW(cube(18 * factor), 2),
    "heat_3d": lambda factor: heat(cube(40 * factor)),
    "solid_3d": lambda factor: solid(cube(24 * factor)),
    "hierarchy": lambda factor: POWER_LAW(square(512 * factor, 5)),
}
FURTHER: dict[str, Callable[[float], Problem]] = {
    "flow_3d": lambda factor: flow(cube(12 * factor)),
    "flow_hierarchy": lambda factor: flow(square(128 * factor, 3)),
    "flow_2d": lambda factor: flow(square(128 * factor)),
    "degree_4": lambda factor: POWER_LAW(cube(8 * factor), 4),
}
COUPLED: dict[str, Callable[[float], Problem]] = {
    "joule": lambda factor: joule(cube(30 * factor)),
    "species": lambda factor: species(cube(24 * factor)),
    "hot_solid": lambda factor: hot_solid(cube(20 * factor)),
    "warm_flow": lambda factor: warm_flow(cube(11 * factor)),
    "discontinuous": lambda factor: discontinuous(cube(14 * factor)),
    "rubber": lambda factor: rubber(cube(10 * factor)),
    "thinning": lambda factor: thinning(cube(16 * factor)),
}
HARD: dict[str, Callable[[float], Problem]] = {
    "incompressible": lambda factor: solid(square(100 * factor), 1e5, 2),
    "anisotropic": lambda factor: with_term(square(300 * factor), anisotropy),
    "convection": lambda factor: with_term(square(300 * factor), lambda u, v: Constant(4e3) * (u.dx(0) - 1) * v),
    "curl_curl": lambda factor: magnet(cube(16 * factor)),
    "indefinite": lambda factor: with_term(square(300 * factor), lambda u, v: -Constant(3e3) * u * v),
    "sheet": lambda factor: sheet(60 * factor),
    "cahn_hilliard": lambda factor: cahn_hilliard(square(180 * factor), False),
    "cahn_hilliard_swapped": lambda factor: cahn_hilliard(square(180 * factor), True),
}
PROBLEMS = MAIN | COUPLED | FURTHER | HARD
#: Meshes that are fine enough for multigrid, nested iteration or the primal-dual tangent, and the first field's squared
#: L2 norm where Newton's method ends with a line search. For Bingham's law it followed a ramp of the regularisation.
FINE: dict[str, tuple[Callable[[], Problem], float]] = {
    "p1.2": (lambda: problems.PROBLEMS["p1.2"](square(256)), 1.3063992e-8),
    "minimal surface": (lambda: problems.minimal_surface(square(192)), 0.085782859),
    "p4 on a hierarchy": (lambda: problems.PROBLEMS["p4"](square(256, 4)), 0.014158552),
    "heat in 3D": (lambda: heat(cube(24)), 0.72265363),
    "Bingham cavity": (lambda: problems.benchmark("bingham", 96), 0.014839021),
}
