"""The paper's experiments at its own size, under multigrid: python -m benchmarks.timings.full_size

Each runs on 3.1 million triangles and on a tenth as many. Run it under mpiexec for the speed-up.
"""

import argparse
import sys
from pathlib import Path

import firedrake as fd
from firedrake.petsc import PETSc

from benchmarks.peers import parse
from firedrake_kacanov import compare, option_sets

sys.path.append(str(Path(__file__).parents[2] / "examples"))
import l_shape  # noqa: E402

# Cells per unit length on the coarsest mesh, and refinements: 224 and 720 cells, or 0.30 and 3.11 million triangles.
SIZES = ((14, 4), (45, 4))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", nargs="+", default=["1", "2", "3 convex"])
    parser.add_argument("--dampings", nargs="+", default=["taylor", "prediction_correction", "auto"])
    arguments = parse(parser)
    meshes = [fd.MeshHierarchy(l_shape.l_shape(cells), levels)[-1] for cells, levels in SIZES]
    for name in arguments.experiments:
        cases = [l_shape.experiment(name, mesh) for mesh in meshes]
        for damping in arguments.dampings:
            cells, seconds = [], []
            for problem, constants in cases:
                options = option_sets.MULTIGRID | {"snes_kacanov_damping": damping}
                # A linearly convergent step gains nothing from a tighter solve.
                options |= {} if damping == "auto" else constants | {"ksp_rtol": 1e-2}
                (run,) = compare(problem, {damping: {"snes_type": "kacanov"} | options}).values()
                seconds.append(run.seconds)
                cells.append(f"{run.seconds:.1f} s, {run.steps if run.converged else 'failed'}/{run.linear_iterations}")
            small, large = (problem.u.function_space().dim() for problem, _ in cases)
            growth = seconds[1] / seconds[0] * 10 * small / large
            PETSc.Sys.Print(f"| {name} | {damping} | {' | '.join(cells)} | {growth:.1f} |")


if __name__ == "__main__":
    main()
