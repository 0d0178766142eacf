"""A steady ice sheet on a flat bed, in the shallow-ice approximation.

Snow falls near the centre and melts further out. The thickness H obeys -div(Gamma H^5 |grad H|^2 grad H) = a where
there is ice, and the bound H >= 0 decides where that is. The mass balance a is the divergence of the flux of a known
dome, which is therefore the exact solution.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save, say, try_newton
from firedrake import *
from firedrake.pyplot import tricontour, tricontourf

from firedrake_kacanov import history

args = arguments(__doc__, cells=64)
n, radius, height, side = 3, 750e3, 3600.0, 900e3
Gamma = 2 * 1e-16 * (910 * 9.81) ** n / (n + 2)  # metres and years

mesh = RectangleMesh(args.cells, args.cells, side, side, originX=-side, originY=-side)
V = FunctionSpace(mesh, "CG", 1)
H, v = Function(V), TestFunction(V)
x = SpatialCoordinate(mesh)

# The dome, and the divergence of its flux. Beyond the margin the ice would melt as fast as it does there.
s = variable(min_value(max_value(sqrt(dot(x, x)) / radius, 1e-9), 1 - 1e-9))
profile = ((n + 1) * s - 1 + n * (1 - s) ** (1 + 1 / n) - n * s ** (1 + 1 / n)) / (n - 1)
dome = height * abs(profile) ** (n / (2 * n + 2))
flux = Gamma * height ** (2 * n + 2) * (n / (2 * n - 2) / radius * (s ** (1 / n) + (1 - s) ** (1 / n) - 1)) ** n
balance = Function(V).interpolate((flux / s + diff(flux, s)) / radius)

F = (Gamma * H ** (n + 2) * inner(grad(H), grad(H)) * inner(grad(H), grad(v)) - balance * v) * dx
problem = NonlinearVariationalProblem(F, H, DirichletBC(V, 0, "on_boundary"))
bounds = Function(V).assign(0), Function(V).assign(np.inf)

try_newton(NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "vinewtonrsls"}), H, bounds=bounds)
solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "kacanov"})
solver.solve(bounds=bounds)

error = assemble(abs(H - dome) * dx(degree=4)) / assemble(dome * dx(degree=4))
say(f"Kačanov converges in {len(history(solver))} steps")
say(f"The mean error in thickness is {error:.1%}")

figure, (plan, section) = plt.subplots(1, 2, figsize=(10, 3.8), width_ratios=(1, 1.3), layout="constrained")
figure.colorbar(tricontourf(H, levels=[1e-6, *range(400, 4001, 400)], cmap="Blues", axes=plan), label="Thickness (m)")
tricontour(balance, levels=[0], colors="k", axes=plan)
kilometres = plt.FuncFormatter(lambda metres, _: f"{metres / 1e3:.0f}")
for axis in (plan.xaxis, plan.yaxis, section.xaxis):
    axis.set_major_formatter(kilometres)
plan.set(aspect="equal", xlabel="km", title="Snow gathers inside the black line")
line = np.linspace(0, side, args.cells // 2 + 1)
points = PointEvaluator(mesh, [(distance, 0) for distance in line])
section.plot(line, points.evaluate(Function(V).interpolate(dome)), label="Exact dome")
section.plot(line, points.evaluate(H), ".", label="Computed")
section.set(xlabel="Distance from the centre (km)", ylabel="Thickness (m)", title="The margin is free")
section.legend()
save(figure, args.output / "ice_sheet.png")
