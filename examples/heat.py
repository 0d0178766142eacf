"""Heat spreading into a cold body with conductivity k(T) = T, by backward Euler.

The cold part does not conduct, so there is a sharp front. Barenblatt's solution gives its place.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save, say
from firedrake import *

from firedrake_kacanov import history

args = arguments(__doc__, cells=64, steps=60)
start, end = 0.05, 1.0

mesh = SquareMesh(args.cells, args.cells, 1.5)
V = FunctionSpace(mesh, "CG", 1)
x = SpatialCoordinate(mesh)
time, dt = Constant(start), Constant(1.0)
barenblatt = max_value(0.2 - dot(x, x) / (8 * sqrt(time)), 0) / sqrt(time)

T, v = Function(V).interpolate(barenblatt), TestFunction(V)
T_old = T.copy(deepcopy=True)
F = (T - T_old) / dt * v * dx + max_value(T, 0) * inner(grad(T), grad(v)) * dx
solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, T), solver_parameters={"snes_type": "kacanov"})

radii = np.linspace(0, 1.5, 31)
along_edge = PointEvaluator(mesh, [(r, 0) for r in radii])
exact = Function(V)
figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
heat, iterations = assemble(T * dx), []
for step, now in enumerate(np.geomspace(start, end, args.steps + 1)[1:], start=1):
    dt.assign(now - float(time))
    time.assign(now)
    solver.solve()
    T_old.assign(T)
    iterations.append(len(history(solver)))
    if step in (args.steps // 4, args.steps // 2, args.steps):
        (line,) = axes.plot(radii, along_edge.evaluate(exact.interpolate(barenblatt)), label=f"t = {now:.2f}")
        axes.plot(radii, along_edge.evaluate(T), ".", color=line.get_color())

error, heat_lost = errornorm(exact, T) / norm(exact), 1 - assemble(T * dx) / heat
say(f"Kačanov takes {np.mean(iterations):.1f} steps for each time step")
say(f"Relative error against Barenblatt's solution {error:.1e}; heat lost {heat_lost:.0e}")

axes.set(xlabel="Radius", ylabel="Temperature", title="Barenblatt's solution (lines) and the computed one (dots)")
axes.legend()
save(figure, args.output / "heat.png")
