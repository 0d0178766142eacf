"""A Bingham fluid in a lid-driven cavity, on a mesh that adapts to the edges of its rigid plugs."""

import matplotlib.pyplot as plt
from common import arguments, save, say
from firedrake import *
from firedrake.pyplot import tripcolor, triplot

from firedrake_kacanov import laws, plot_estimates, solve_adaptively

args = arguments(__doc__, unknowns=30000)
yield_stress = 5.0


def viscosity(u):
    return laws.bingham(inner(sym(grad(u)), sym(grad(u))) / 2, mu=1.0, yield_stress=yield_stress, epsilon=1e-3)


mesh = UnitSquareMesh(8, 8)
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
z = Function(Z)
(u, p), (v, q) = split(z), TestFunctions(Z)
x, _ = SpatialCoordinate(mesh)

F = (2 * viscosity(u) * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u)) * dx(degree=4)
bcs = [DirichletBC(Z.sub(0), as_vector([16 * x**2 * (1 - x) ** 2, 0]), 4), DirichletBC(Z.sub(0), 0, (1, 2, 3))]
nullspace = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])

result = solve_adaptively(NonlinearVariationalProblem(F, z, bcs), nullspace=nullspace, max_unknowns=args.unknowns,
                          monitor=True)

velocity = result.solution.subfunctions[0]
stress = 2 * viscosity(velocity) * sym(grad(velocity))
is_plug = conditional(inner(stress, stress) / 2 < yield_stress**2, 1, 0)
plug_area = assemble(is_plug * dx(degree=4))
say(f"{plug_area:.1%} of the fluid is unyielded")

figure, (cells, rates) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
plugs = Function(result.indicator.function_space()).interpolate(is_plug)
tripcolor(plugs, cmap="Oranges", vmin=0, vmax=2.5, axes=cells)
triplot(result.mesh, axes=cells, interior_kw={"linewidths": 0.2}, boundary_kw={"colors": "k"})
cells.set(aspect="equal", title="The final mesh, and the plugs in orange")
plot_estimates(result, axes=rates)
save(figure, args.output / "adaptive_bingham.png")
