"""Steady mantle convection with no time loop: case 1b of Blankenbach et al., Geophys. J. Int. 98, 1989.

Pure conduction solves the same equations, but is unstable.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save, say
from firedrake import *
from firedrake.pyplot import tricontour, tripcolor

from firedrake_kacanov import history

args = arguments(__doc__, cells=24)
rayleigh, published = Constant(1e5), 10.534095

mesh = UnitSquareMesh(args.cells, args.cells, quadrilateral=True)
# Finer cells in the boundary layers.
points = mesh.coordinates.dat.data
points -= 0.6 * np.sin(2 * np.pi * points) / (2 * np.pi)
x, y = SpatialCoordinate(mesh)
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 2)
z = Function(Z)
(u, p, T), (v, q, s) = split(z), TestFunctions(Z)
F = (2 * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u) - rayleigh * T * v[1]
     + dot(u, grad(T)) * s + inner(grad(T), grad(s))) * dx(degree=6)
bcs = [DirichletBC(Z.sub(0).sub(0), 0, (1, 2)), DirichletBC(Z.sub(0).sub(1), 0, (3, 4)),
       DirichletBC(Z.sub(2), 1, 3), DirichletBC(Z.sub(2), 0, 4)]
nullspace = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm), Z.sub(2)])

z.sub(2).interpolate(1 - y + 0.05 * cos(pi * x) * sin(pi * y))
solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, z, bcs), nullspace=nullspace, solver_parameters={
    "snes_type": "kacanov",
    "snes_kacanov_steady_state": True,
})
solver.solve()
nusselt = assemble((u[1] * T - T.dx(1)) * dx)
error = abs(nusselt / published - 1)
say(f"Nusselt number {nusselt:.5f} after {len(history(solver))} steps; the published one is {published}")

figure, (picture, residuals) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
temperature = z.subfunctions[2]
figure.colorbar(tripcolor(temperature, axes=picture, cmap="RdBu_r"), label="Temperature")
tricontour(temperature, axes=picture, levels=9, colors="black", linewidths=0.4)
picture.set(aspect="equal", title=f"Ra = 10⁵, Nu = {nusselt:.3f}", xlim=(0, 1), ylim=(0, 1))
residuals.semilogy([history(solver).initial_residual, *history(solver).residual], "o-")
residuals.set(xlabel="Step", ylabel="Residual", title="It rises while the roll grows")
save(figure, args.output / "convection.png")
