"""Problems whose branches have closed forms."""

import firedrake as fd
import numpy as np
from firedrake import Constant, dx, grad, inner
from scipy.optimize import brentq

#: Bratu's problem on the unit interval has lambda = 8 t^2 / cosh^2 t, and u(1/2) = 2 ln cosh t.
FOLD_T = brentq(lambda t: t * np.tanh(t) - 1, 0.1, 5)
FOLD = 8 * FOLD_T**2 / np.cosh(FOLD_T) ** 2


def line(cells=40, fields=1):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 2)
    u = fd.Function(V if fields == 1 else fd.MixedFunctionSpace([V] * fields))
    return u, fd.TestFunction(u.function_space())


def posed(u, v, source, parameter, held=True, **arguments):
    """-u'' = source, with u zero at both ends if it is ``held``."""
    bcs = [fd.DirichletBC(space, 0, "on_boundary") for space in u.function_space()] if held else []
    F = (inner(grad(u), grad(v)) - inner(source, v)) * dx(degree=6)
    return fd.NonlinearVariationalProblem(F, u, bcs, **arguments), parameter


def bratu(start=1.0, unit=1.0, parameter_unit=1.0, **arguments):
    (u, v), value = line(), Constant(start * parameter_unit)
    unit, parameter_unit = Constant(unit), Constant(parameter_unit)
    return posed(u, v, unit * value / parameter_unit * fd.exp(u / unit), value, **arguments)


def bratu_peaks(value):
    return [2 * np.log(np.cosh(brentq(lambda t: 8 * t**2 / np.cosh(t) ** 2 - value, *span)))
            for span in ((0, FOLD_T), (FOLD_T, 30))]


def peak(u):
    return u.comm.allreduce(u.subfunctions[0].dat.data_ro.max(initial=-np.inf), op=max)


def column(start=1.0, imperfection=0.0):
    """It buckles at (k pi)^2."""
    (u, v), load = line(), Constant(start)
    return posed(u, v, load * fd.sin(u) + Constant(imperfection), load)


def oscillator(frequency, start=1.0):
    """Each sine mode k has the rates growth - (k pi)^2 +- i frequency. A third field adds many slow real rates."""
    (z, v), growth, omega = line(fields=3), Constant(start), Constant(frequency)
    a, b, c = fd.split(z)
    gain = growth - a * a - b * b
    problem, _ = posed(z, v, fd.as_vector([gain * a - omega * b, gain * b + omega * a, 0 * c]), growth)
    trial = fd.TrialFunction(z.function_space())
    return problem, growth, {"kacanov_mass": (trial[0] * v[0] + trial[1] * v[1] + 1e3 * trial[2] * v[2]) * dx}


def with_real_block():
    """-u'' = lambda exp(r), where r is the mean of u, so lambda = 12 r exp(-r)."""
    mesh = fd.UnitIntervalMesh(10)
    z = fd.Function(fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "R", 0))
    (u, r), (v, s) = fd.split(z), fd.TestFunctions(z.function_space())
    value = fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(1)
    F = (u.dx(0) * v.dx(0) - value * fd.exp(r) * v + (r - u) * s) * dx(degree=4)
    return fd.NonlinearVariationalProblem(F, z, fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary")), value


def summary(branch):
    return {"kinds": [point.kind for point in branch.special_points], "end": branch.end,
            "values": [point.parameter for point in branch.special_points],
            "counts": [int(count) for count in dict.fromkeys(branch.unstable)]}


def solid_column(thickness):
    """A clamped steel column of unit length, its load over Euler's, and its tip's deflection.

    At the load 1.393, the elastica's tip deflects by 0.763 (Timoshenko and Gere, Theory of Elastic Stability, 1961).
    """
    V = fd.VectorFunctionSpace(fd.RectangleMesh(20, 2, 1, thickness, quadrilateral=True), "CG", 2)
    u, load, h, modulus = fd.Function(V), Constant(1.393), Constant(thickness), Constant(210e9)
    strain = (grad(u) + grad(u).T + grad(u).T * grad(u)) / 2
    energy = modulus * (inner(strain, strain) / 2 * dx(degree=5) + load * np.pi**2 * h**2 / 48 * u[0] * fd.ds(2))
    problem = fd.NonlinearVariationalProblem(fd.derivative(energy, u), u, fd.DirichletBC(V, 0, 1))
    return problem, load, u[1] / h * fd.ds(2)


def porous_layer(rayleigh):
    """Darcy flow heated from below, at rest. Returns the problem, the solver's arguments and the mass.

    Convection sets in at Ra_c = 4 pi^2, and the mean of w T is then about 2 (1 - Ra_c / Ra).
    """
    mesh = fd.UnitSquareMesh(6, 6, quadrilateral=True)
    Z = fd.FunctionSpace(mesh, "RTCF", 2) * fd.FunctionSpace(mesh, "DQ", 1) * fd.FunctionSpace(mesh, "CG", 2)
    (u, p, T), (v, q, s) = fd.split(z := fd.Function(Z)), fd.TestFunctions(Z)
    F = (fd.inner(u, v) - p * fd.div(v) + q * fd.div(u) - rayleigh * T * v[1]
         + fd.inner(fd.grad(T), fd.grad(s) + u * s)) * fd.dx(degree=6)
    bcs = [fd.DirichletBC(Z.sub(0), 0, "on_boundary"),
           fd.DirichletBC(Z.sub(2), 1 - fd.SpatialCoordinate(mesh)[1], (3, 4))]
    nullspace = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm), Z.sub(2)])
    return fd.NonlinearVariationalProblem(F, z, bcs), {"nullspace": nullspace}, fd.TrialFunctions(Z)[2] * s * fd.dx
