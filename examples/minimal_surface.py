"""Scherk's minimal surface, from its area and its boundary alone."""

import matplotlib.pyplot as plt
from common import arguments, save, say, try_newton
from firedrake import *
from firedrake.pyplot import trisurf

from firedrake_kacanov import history

args = arguments(__doc__, cells=64)
half_width = 1.45

mesh = RectangleMesh(args.cells, args.cells, half_width, half_width, -half_width, -half_width, diagonal="crossed")
V = FunctionSpace(mesh, "CG", 1)
u = Function(V)
x, y = SpatialCoordinate(mesh)
scherk = ln(cos(y) / cos(x))

area = sqrt(1 + inner(grad(u), grad(u))) * dx
problem = NonlinearVariationalProblem(derivative(area, u), u, DirichletBC(V, scherk, "on_boundary"))

try_newton(NonlinearVariationalSolver(problem), u)
solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "kacanov"})
solver.solve()

error = errornorm(scherk, u) / norm(u)
say(f"Kačanov converges in {len(history(solver))} steps; relative error against Scherk's formula {error:.1e}")

figure, axes = plt.subplots(figsize=(6, 5), subplot_kw={"projection": "3d"}, layout="constrained")
trisurf(u, axes=axes, cmap="viridis", antialiased=False, linewidth=0)
axes.set_title("Scherk's surface")
save(figure, args.output / "minimal_surface.png")
