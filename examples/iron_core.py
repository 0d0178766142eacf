"""A wire inside a ring of iron with a measured B-H curve, in SI units. Ampère's law gives the field in the ring."""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save, say, try_newton
from firedrake import *
from firedrake.pyplot import tripcolor
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq

from firedrake_kacanov import history, laws, plot_law

args = arguments(__doc__, cells=96)
wire, ring, radius, current, vacuum = 0.02, (0.04, 0.08), 0.1, 2000.0, 795775.0
# A soft steel's curve, in tesla and amperes per metre.
B_data = [0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2, 1.4, 1.5, 1.6, 1.7, 1.8, 2.0]
H_data = [0, 45, 62, 78, 98, 130, 200, 520, 1300, 3300, 6700, 11500, 31000]


def reluctivity(t):
    return laws.bh_curve(t, B_data, H_data)


save(plot_law(reluctivity, t_max=2.05**2), args.output / "iron_core_law.png")

# A quarter of the cross-section, with cell edges on the material boundaries.
cells = 5 * -(-args.cells // 5)
mesh = RectangleMesh(cells, cells // 2, radius, pi / 2)
x, angle = SpatialCoordinate(mesh)
middle = Function(FunctionSpace(mesh, "DG", 0)).interpolate(x).dat.data_ro
r = max_value(x, 1e-6)
mesh = Mesh(Function(mesh.coordinates.function_space()).interpolate(r * as_vector([cos(angle), sin(angle)])))
cellwise = FunctionSpace(mesh, "DG", 0)
is_iron = Function(cellwise, val=((middle > ring[0]) & (middle < ring[1])).astype(float))
density = Function(cellwise, val=(middle < wire) * current / (pi * wire**2))

V = FunctionSpace(mesh, "CG", 1)
potential, v = Function(V), TestFunction(V)
B_squared = inner(grad(potential), grad(potential))
nu = conditional(is_iron > 0, reluctivity(B_squared), vacuum)
F = nu * inner(grad(potential), grad(v)) * dx - density * v * dx
problem = NonlinearVariationalProblem(F, potential, DirichletBC(V, 0, 2))

try_newton(NonlinearVariationalSolver(problem), potential)
solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "kacanov"})
solver.solve()


def ampere(r):
    """The flux density that gives H = I / (2 pi r)."""
    return brentq(lambda B: PchipInterpolator(B_data, H_data)(B) - current / (2 * pi * r), 0, 2)


B = Function(cellwise).interpolate(sqrt(B_squared))
radii = np.linspace(*ring, 12)[1:-1]
computed = PointEvaluator(mesh, np.outer(radii, [cos(0.7), sin(0.7)])).evaluate(B)
exact = np.array([ampere(r) for r in radii])
error = np.abs(computed / exact - 1).max()
say(f"Kačanov converges in {len(history(solver))} steps; relative error against Ampère's law {error:.1e}")

figure, (field, cut) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.colorbar(tripcolor(B, axes=field), label="|B| (T)")
field.set(aspect="equal", xlim=(0, radius), ylim=(0, radius), xlabel="x (m)", ylabel="y (m)", title="Flux density")
cut.plot(radii, exact, label="Ampère's law")
cut.plot(radii, computed, "o", label="Computed")
cut.set(xlabel="Radius (m)", ylabel="|B| (T)", title="Saturated: H halves across the ring, B barely falls")
cut.legend()
save(figure, args.output / "iron_core.png")
