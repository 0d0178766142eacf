"""A large p-Laplace problem that names no solver, so that the command line can choose one:

    mpiexec -n 2 python -m firedrake_kacanov -ksp_type cg -pc_type mg -mg_levels_pc_type jacobi \\
        -snes_monitor examples/large_multigrid.py --refinements 6

Run with plain python, it uses Newton's method, which fails. Six refinements give a million unknowns.
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save, say
from firedrake import *

args = arguments(__doc__, refinements=5)
p = 4.0

mesh = MeshHierarchy(UnitSquareMesh(16, 16), args.refinements)[-1]
V = FunctionSpace(mesh, "CG", 1)
u, v = Function(V), TestFunction(V)
x = SpatialCoordinate(mesh)
# The solution for a unit load, about a centre just outside the square.
centre = as_vector([-0.1, -0.1])
exact = (p - 1) / p * 0.5 ** (1 / (p - 1)) * (2 - dot(x - centre, x - centre) ** (p / (p - 1) / 2))

F = inner(grad(u), grad(u)) ** (p / 2 - 1) * inner(grad(u), grad(v)) * dx - v * dx
solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, DirichletBC(V, exact, "on_boundary")))
start = time.perf_counter()
try:
    solver.solve()
except ConvergenceError as failure:
    sys.exit(f"{solver.snes.getType()}: {failure}")
seconds = time.perf_counter() - start

error = sqrt(assemble((u - exact) ** 2 * dx(degree=4))) / norm(u)
say(f"{solver.snes.getType()}: {V.dim()} unknowns on {mesh.comm.size} ranks in {seconds:.1f} s, "
    f"{solver.snes.getIterationNumber()} steps, {solver.snes.getLinearSolveIterations()} linear iterations")
say(f"Relative error against the closed form {error:.1e}")

# Only a coarse sample leaves the ranks that hold the solution.
side = np.linspace(0, 1, 41)
sample = PointEvaluator(mesh, [(a, b) for b in side for a in side]).evaluate(u)
if mesh.comm.rank == 0:
    figure, axes = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
    figure.colorbar(axes.contourf(side, side, sample.reshape(len(side), -1), levels=14), label="u")
    axes.set(aspect="equal", title=f"p = {p:g}, {V.dim():,} unknowns")
    save(figure, args.output / "large_multigrid.png")
