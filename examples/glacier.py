"""A slab of ice on a slope, with Glen's law in SI units and no regularisation.

At rest the viscosity is infinite, so the residual at the zero guess is NaN.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save, say, try_newton
from firedrake import *
from firedrake.pyplot import tripcolor

from firedrake_kacanov import history, laws

args = arguments(__doc__, cells=24)
length, thickness, slope = 5000.0, 400.0, np.radians(4)
A, n, weight, year = 2.4e-24, 3, 910 * 9.81, 3.156e7

mesh = RectangleMesh(2 * args.cells, args.cells, length, thickness)
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
z = Function(Z)
(u, p), (v, q) = split(z), TestFunctions(Z)
x, y = SpatialCoordinate(mesh)


def slab_speed(height):
    """The closed form for a slab frozen to its bed."""
    return 2 * A / (n + 1) * (weight * np.sin(slope)) ** n * (thickness ** (n + 1) - (thickness - height) ** (n + 1))


D = sym(grad(u))
mu = laws.glen(inner(D, D) / 2, A, n)
gravity = weight * as_vector([np.sin(slope), -np.cos(slope)])
F = (2 * mu * inner(D, grad(v)) - p * div(v) - q * div(u) - dot(gravity, v)) * dx(degree=4)
bcs = [DirichletBC(Z.sub(0), 0, 3), DirichletBC(Z.sub(0), as_vector([slab_speed(y), 0]), (1, 2))]
problem = NonlinearVariationalProblem(F, z, bcs)

try_newton(NonlinearVariationalSolver(problem), z)
solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "kacanov"})
solver.solve()

velocity = z.subfunctions[0]
heights = np.linspace(0, thickness, 17)
profile = PointEvaluator(mesh, [(length / 2, height) for height in heights]).evaluate(velocity)[:, 0]
error = np.abs(profile - slab_speed(heights)).max() / slab_speed(thickness)
say(f"Kačanov converges in {len(history(solver))} steps")
say(f"Surface speed {profile[-1] * year:.2f} m/yr against {slab_speed(thickness) * year:.2f}; error {error:.1e}")

figure, (field, column) = plt.subplots(1, 2, figsize=(11, 3.4), width_ratios=(2.2, 1), layout="constrained")
viscosity = Function(FunctionSpace(mesh, "DG", 0)).interpolate(ln(mu) / ln(10))
figure.colorbar(tripcolor(viscosity, axes=field), label="log₁₀ viscosity (Pa s)")
field.set(xlabel="Along the bed (m)", ylabel="Height (m)", xlim=(0, length), ylim=(0, thickness),
          title="The ice is stiffest at its surface")
fine = np.linspace(0, thickness)
column.plot(slab_speed(fine) * year, fine, label="Closed form")
column.plot(profile * year, heights, "o", label="Computed")
column.set(xlabel="Speed (m/yr)", title="Halfway down the slab")
column.legend()
save(figure, args.output / "glacier.png")
