"""Ice that flows over a bumpy bed, in three dimensions: Blatter and Pattyn's equations with Glen's law.

The geometry is that of experiment A of the ISMIP-HOM benchmark (Pattyn and others, The Cryosphere 2, 2008), between
walls. The cells are far wider than they are thick, and the one option finds a multigrid that solves their columns.
With --cells 176 --layers 16 there are 1.07 million unknowns.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save, say
from firedrake import *

from firedrake_kacanov import history

args = arguments(__doc__, cells=48, layers=8)
length, slope = 160e3, np.tan(np.radians(0.5))
softness, weight = 1e-16, 910 * 9.81  # pascals, metres and years

mesh = ExtrudedMesh(SquareMesh(args.cells, args.cells, length, quadrilateral=True), args.layers)
x, y, z = SpatialCoordinate(mesh)
thickness = 1000 - 500 * sin(2 * pi * x / length) * sin(2 * pi * y / length)
mesh.coordinates.assign(Function(mesh.coordinates).interpolate(as_vector([x, y, -slope * x - (1 - z) * thickness])))

V = VectorFunctionSpace(mesh, "Q", 1, dim=2)
u, v = Function(V), TestFunction(V)


def work(a, b):
    """The product of two strain rates, with the vertical stretching that incompressibility gives."""
    D, E = (sym(as_tensor([w.dx(0), w.dx(1)])) for w in (a, b))
    return inner(D, E) + tr(D) * tr(E) + inner(a.dx(2), b.dx(2)) / 2


viscosity = softness ** (-1 / 3) * (work(u, u) / 2 + 1e-12) ** (-1 / 3) / 2
F = (2 * viscosity * work(u, v) - weight * slope * v[0]) * dx(degree=3)
bcs = [DirichletBC(V, 0, "bottom"), DirichletBC(V.sub(1), 0, (3, 4))]

solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, bcs), solver_parameters={"snes_type": "kacanov"})
solver.solve()

# Over so long a bump, the speed at the surface is near that of shallow ice.
top = DirichletBC(V, 0, "top").nodes
top = top[top < len(u.dat.data_ro)]
places = np.concatenate(mesh.comm.allgather(mesh.coordinates.dat.data_ro[top]))
speeds = np.concatenate(mesh.comm.allgather(u.dat.data_ro[top, 0]))
shallow_ice = softness / 2 * (weight * slope) ** 3 * 1500**4
steps = history(solver)
say(f"{V.dim():,} unknowns take {len(steps)} steps and {steps.linear_iterations.sum()} linear iterations")
say(f"The fastest ice moves {speeds.max():.1f} m a year; shallow ice would move {shallow_ice:.1f}")

figure, axes = plt.subplots(figsize=(5.5, 4.2), layout="constrained")
figure.colorbar(axes.tricontourf(*places.T[:2] / 1e3, speeds, levels=16, cmap="Blues"), label="Surface speed (m/year)")
axes.set(aspect="equal", xlabel="km", ylabel="km", title="Ice is fastest where it is thickest")
save(figure, args.output / "ice_slab.png")
