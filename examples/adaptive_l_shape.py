"""Adaptive refinement on Heid and Wihler's L-shaped domain, where the gradient is infinite at the corner."""

import matplotlib.pyplot as plt
from common import arguments, save, say
from firedrake import *
from firedrake.pyplot import triplot
from l_shape import l_shape

from firedrake_kacanov import laws, plot_estimates, solve_adaptively

args = arguments(__doc__, unknowns=6000)

V = FunctionSpace(l_shape(4), "CG", 2)
u, v = Function(V), TestFunction(V)
F = (laws.mu1(inner(grad(u), grad(u))) * inner(grad(u), grad(v)) - 4 * v) * dx(degree=4)
problem = NonlinearVariationalProblem(F, u, DirichletBC(V, 0, "on_boundary"))

result = solve_adaptively(problem, max_unknowns=args.unknowns, monitor=True)
# Marking all of the estimate refines every cell.
uniform = solve_adaptively(problem, tolerance=result.estimate[0] / 5, fraction=1.0)

t = inner(grad(result.solution), grad(result.solution))
energy = assemble((ln(1 + t) / 2 + t / 4 - 4 * result.solution) * dx(degree=4))
say(f"The energy is {energy:.6f} with {result.unknowns[-1]} unknowns")

figure, (cells, rates) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
triplot(result.mesh, axes=cells, interior_kw={"linewidths": 0.3}, boundary_kw={"colors": "k"})
cells.set(aspect="equal", title="The final mesh")
plot_estimates({"Adaptive": result, "Uniform": uniform}, axes=rates)
save(figure, args.output / "adaptive_l_shape.png")
