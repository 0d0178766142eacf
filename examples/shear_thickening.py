"""A shear-thickening power-law fluid driven through a channel. At rest its viscosity is zero."""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save, say, try_newton
from firedrake import *

from firedrake_kacanov import history, laws

args = arguments(__doc__, cells=24)
n = 3.0

mesh = PeriodicRectangleMesh(4, args.cells, 1.0, 2.0, direction="x")
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
z = Function(Z)
(u, p), (v, q) = split(z), TestFunctions(Z)

# The shear stress is the shear rate, 2 sqrt(s), to the power n.
D = sym(grad(u))
mu = laws.power_law(4 * inner(D, D) / 2, p=n + 1)
F = (2 * mu * inner(D, grad(v)) - p * div(v) - q * div(u) - v[0]) * dx(degree=6)
nullspace = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
problem = NonlinearVariationalProblem(F, z, DirichletBC(Z.sub(0), 0, "on_boundary"))

try_newton(NonlinearVariationalSolver(problem, nullspace=nullspace), z)
solver = NonlinearVariationalSolver(problem, nullspace=nullspace, solver_parameters={"snes_type": "kacanov"})
solver.solve()


def channel_speed(y, n):
    return n / (n + 1) * (1 - np.abs(y - 1) ** (1 + 1 / n))


across = np.linspace(0, 2, 21)
profile = PointEvaluator(mesh, [(0.4, y) for y in across]).evaluate(z.subfunctions[0])[:, 0]
error = np.abs(profile - channel_speed(across, n)).max()
say(f"Kačanov converges in {len(history(solver))} steps; error against the closed form {error:.1e}")

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
fine = np.linspace(0, 2, 201)
axes.plot(fine, channel_speed(fine, n), label=f"Closed form, n = {n:g}")
axes.plot(across, profile, "o", label="Computed")
axes.plot(fine, channel_speed(fine, 1), ":", color="0.4", label="Newtonian")
axes.set(xlabel="Across the channel", ylabel="Speed", title="Thickening sharpens the profile")
axes.legend()
save(figure, args.output / "shear_thickening.png")
