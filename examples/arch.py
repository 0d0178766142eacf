"""A shallow arch snaps through: its whole load curve, with the stretch that no ramp of the load can reach.

The deflection is w, the bending moment m, and the thrust a single number. The two folds have a closed form.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save, say
from firedrake import *
from firedrake.pyplot import plot

from firedrake_kacanov import continuation, plot_branches

args = arguments(__doc__, cells=40)
rise, load = 3.0, Constant(0)

mesh = IntervalMesh(args.cells, pi)
(x,) = SpatialCoordinate(mesh)
V = FunctionSpace(mesh, "CG", 3)
Z = V * V * FunctionSpace(mesh, "R", 0)
z = Function(Z)
(w, m, thrust), (v, s, t) = split(z), TestFunctions(Z)
unloaded = rise * sin(x)
slope = (unloaded - w).dx(0)
F = (m.dx(0) * v.dx(0) + thrust * slope * v.dx(0) - load * sin(x) * v + m * s - w.dx(0) * s.dx(0)
     + (thrust - (unloaded.dx(0) ** 2 - slope**2) / 2) * t) * dx(degree=8)
bcs = [DirichletBC(Z.sub(field), 0, "on_boundary") for field in (0, 1)]

# Only the deflection has inertia.
branch = continuation(NonlinearVariationalProblem(F, z, bcs), load, 2 * rise, functional=w * sin(x) * 2 / pi * dx,
                      appctx={"kacanov_mass": TrialFunctions(Z)[0] * v * dx}, monitor=True)
folds = [point.parameter for point in branch.special_points]
exact = rise + np.array([1, -1]) * ((rise**2 - 4) / 3) ** 1.5 / 2
error = np.abs(folds / exact - 1).max()
say(f"It snaps down at a load of {folds[0]:.6f} and back at {folds[1]:.6f}; the error is {error:.0e}")

figure, (diagram, shapes) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot_branches(branch, axes=diagram)
diagram.set(xlabel="Load", ylabel="Deflection of the crown", title="The dashed stretch is unstable")
for solution, color in zip(branch.solutions_at(3.5), ("C0", "C3", "C2"), strict=True):
    plot(Function(V).interpolate(unloaded - solution.sub(0)), axes=shapes, edgecolor=color, linewidth=2)
shapes.set(xlabel="x", ylabel="Height", title="Three shapes at a load of 3.5")
save(figure, args.output / "arch.png")
