"""A Bingham fluid in a lid-driven cavity. Where the stress is below yield it moves as a rigid plug."""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save, say, try_newton
from firedrake import *
from firedrake.pyplot import tricontour, tricontourf

from firedrake_kacanov import history, laws, plot_history

args = arguments(__doc__, cells=48)
yield_stress = 5.0

mesh = UnitSquareMesh(args.cells, args.cells)
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
z = Function(Z)
(u, p), (v, q) = split(z), TestFunctions(Z)
x, _ = SpatialCoordinate(mesh)

D = sym(grad(u))
s = inner(D, D) / 2
mu = laws.bingham(s, mu=1.0, yield_stress=yield_stress, epsilon=1e-4)
F = (2 * mu * inner(D, grad(v)) - p * div(v) - q * div(u)) * dx(degree=4)
bcs = [DirichletBC(Z.sub(0), as_vector([16 * x**2 * (1 - x) ** 2, 0]), 4), DirichletBC(Z.sub(0), 0, (1, 2, 3))]
nullspace = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
problem = NonlinearVariationalProblem(F, z, bcs)

try_newton(NonlinearVariationalSolver(problem, nullspace=nullspace), z)
solver = NonlinearVariationalSolver(problem, nullspace=nullspace, solver_parameters={"snes_type": "kacanov"})
solver.solve()

plug_area = assemble(conditional(2 * mu * sqrt(s) < yield_stress, 1, 0) * dx(degree=4))
# With the lid's work going into dissipation, the reaction on the lid must match it.
reaction = assemble(F)
lid_work = reaction.dat.inner(z.dat)
dissipation = assemble(2 * mu * inner(D, D) * dx(degree=4))
say(f"Kačanov converges in {len(history(solver))} steps; {plug_area:.0%} of the fluid is unyielded")
say(f"Work of the lid {lid_work:.6f}, dissipation {dissipation:.6f}")

P1 = FunctionSpace(mesh, "CG", 1)
stream, test = Function(P1), TestFunction(P1)
solve(inner(grad(TrialFunction(P1)), grad(test)) * dx == curl(u) * test * dx, stream, DirichletBC(P1, 0, "on_boundary"))
stress = Function(P1).project(2 * mu * sqrt(s), form_compiler_parameters={"quadrature_degree": 4})
figure, axes = plt.subplots(figsize=(5, 5), layout="constrained")
tricontourf(stress, levels=[-1e9, yield_stress], colors=["0.7"], axes=axes)
tricontour(stream, levels=stream.dat.data_ro.min() * np.linspace(0.95, 0.02, 9), colors="C0", linestyles="-", axes=axes)
axes.set(aspect="equal", xlim=(0, 1), ylim=(0, 1), title="Streamlines, and the plugs in grey")
save(figure, args.output / "bingham_cavity.png")
save(plot_history(solver), args.output / "bingham_cavity_history.png")
