"""Heid and Wihler's three experiments on the L-shaped domain, each with their three schemes.

--cells is the number of cells per unit length; the paper's mesh has about 700.
"""

import numpy as np
from common import arguments, say
from firedrake import *
from firedrake.mesh import plex_from_cell_list

from firedrake_kacanov import compare, laws, plot_history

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
    """The problem, and the options that give the paper's decay test and its limit on the steps."""
    law, amplitude, m, M = EXPERIMENTS[name]
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    x, y = SpatialCoordinate(mesh)

    def flux(w):
        return law(inner(grad(w), grad(w))) * grad(w)

    load = assemble(inner(flux(Constant(amplitude) * sin(pi * x) * sin(pi * y)), grad(v)) * dx(degree=4))
    problem = NonlinearVariationalProblem(inner(flux(u), grad(v)) * dx - load, u, DirichletBC(V, 0, "on_boundary"))
    constants = {"snes_kacanov_alpha": m, "snes_kacanov_lipschitz": 3 * M}
    return problem, {"snes_type": "kacanov", "snes_max_it": 200, **constants}


def main():
    args = arguments(__doc__, cells=48)
    mesh = l_shape(args.cells)
    for name in EXPERIMENTS:
        say(f"\nExperiment {name}")
        problem, options = experiment(name, mesh)
        (reference,) = compare(problem, {"Reference": {"snes_type": "kacanov", "snes_rtol": 1e-13}}).values()
        runs = compare(problem, {scheme: options | {"snes_kacanov_damping": damping}
                                 for scheme, damping in SCHEMES.items()}, reference.solution)
        figure = plot_history(runs)
        figure.suptitle(f"Experiment {name}")
        figure.savefig(args.output / f"l_shape_{name.replace(' ', '_')}.png", dpi=110)
    say(f"Wrote {args.output}/l_shape_*.png")
    say("As printed, experiment 3 reaches gradients where its law is not monotone: the theory does not apply,\n"
        "and the reference is one of several solutions.")


if __name__ == "__main__":
    main()
