"""Heid and Wihler's three experiments on the L-shaped domain, each with their three schemes.

--cells is the number of cells per unit length; the paper's mesh has about 700.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, say
from firedrake import *
from firedrake.mesh import plex_from_cell_list

from firedrake_kacanov import history, laws

# The law, the amplitude of the exact solution, and the paper's m and M.
EXPERIMENTS = {
    "1": (laws.mu1, 1.0, 3 / 8, 3 / 2),
    "2": (laws.mu2, 1.0, 0.483503, 1.73565),
    "3 as printed": (laws.mu3, 1.0, 1.68, 28.2696),
    # With this amplitude |grad u|^2 stays below 2, where the law is monotone.
    "3 convex": (laws.mu3, 0.45, 1.68, 28.2696),
}
SCHEMES = {"Undamped": "none", "Taylor": "taylor", "Prediction-correction": "prediction_correction"}


def l_shape(cells):
    """(-1, 1)^2 without its lower right quarter, in right triangles."""
    side = 2 * cells + 1
    row, column = np.divmod(np.arange(side**2), side)
    corner = np.flatnonzero((row < side - 1) & (column < side - 1) & ((row >= cells) | (column < cells)))
    triangles = np.concatenate([corner[:, None] + [0, 1, side + 1], corner[:, None] + [0, side + 1, side]])
    used, triangles = np.unique(triangles, return_inverse=True)
    points = np.column_stack([column[used], row[used]]) / cells - 1
    return Mesh(plex_from_cell_list(2, triangles.reshape(-1, 3), points, COMM_WORLD))


def experiment(name, mesh):
    """The problem, and the options that give the paper's decay test."""
    law, amplitude, m, M = EXPERIMENTS[name]
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    x, y = SpatialCoordinate(mesh)

    def flux(w):
        return law(inner(grad(w), grad(w))) * grad(w)

    load = assemble(inner(flux(Constant(amplitude) * sin(pi * x) * sin(pi * y)), grad(v)) * dx(degree=4))
    problem = NonlinearVariationalProblem(inner(flux(u), grad(v)) * dx - load, u, DirichletBC(V, 0, "on_boundary"))
    return problem, {"snes_kacanov_alpha": m, "snes_kacanov_lipschitz": 3 * M}


def run(problem, options, solution=None):
    """Solve from zero. Return the solver and each iterate's error in the H^1_0 norm."""
    u, errors = problem.u.assign(0), []
    options = {"snes_type": "kacanov", "snes_max_it": 200, **options}
    solver = NonlinearVariationalSolver(problem, solver_parameters=options)
    if solution is not None:
        square = inner(grad(u - solution), grad(u - solution)) * dx
        solver.snes.setMonitor(lambda *_: errors.append(np.sqrt(assemble(square))))
    try:
        solver.solve()
    except ConvergenceError:
        pass
    return solver, np.array(errors)


def main():
    args = arguments(__doc__, cells=48)
    mesh = l_shape(args.cells)
    say(f"{'Experiment':14}{'Scheme':23}{'Steps':>5}{'Residual':>10}{'Error':>10}  First step sizes")
    for name in EXPERIMENTS:
        problem, constants = experiment(name, mesh)
        reference, _ = run(problem, {"snes_rtol": 1e-13, "snes_max_it": 500})
        if reference.snes.getConvergedReason() < 0:
            say(f"{name:14}has no reference solution: the errors are against the default's last iterate")
        solution = problem.u.copy(deepcopy=True)

        figure, (decay, ratio, size) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
        for colour, (scheme, damping) in enumerate(SCHEMES.items()):
            solver, errors = run(problem, {"snes_kacanov_damping": damping, **constants}, solution)
            steps = history(solver)
            count = len(steps) if solver.snes.getConvergedReason() > 0 else "fails"
            first = ", ".join(f"{delta:.3f}" for delta in steps.delta[:4])
            say(f"{name:14}{scheme:23}{count:>5}{solver.snes.getFunctionNorm() / steps.initial_residual:10.1e}"
                f"{errors[-1]:10.1e}  {first}")
            style = {"label": scheme, "color": f"C{colour}", "marker": ".", "markersize": 4, "linewidth": 1}
            number = np.arange(len(errors))
            decay.semilogy(number, errors, **style)
            ratio.plot(number[1:], errors[1:] / errors[:-1], **style)
            size.plot(number[1:], steps.delta, **style)
        decay.set(title="Error against the discrete solution", xlabel="Step", ylabel=r"$\|\nabla(u^n - u_h)\|$")
        ratio.set(title="Ratio of successive errors", xlabel="Step", ylim=(0, 1.6))
        size.set(title="Step size δ", xlabel="Step")
        decay.legend()
        figure.suptitle(f"Experiment {name}")
        figure.savefig(args.output / f"l_shape_{name.replace(' ', '_')}.png", dpi=110)
    say(f"Wrote {args.output}/l_shape_*.png")
    say("As printed, experiment 3 reaches gradients where its law is not monotone: the theory does not apply,\n"
        "and the reference is one of several solutions.")


if __name__ == "__main__":
    main()
