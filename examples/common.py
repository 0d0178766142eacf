"""The command line and output folder that the examples share."""

import argparse
from pathlib import Path

from firedrake import ConvergenceError
from firedrake.petsc import PETSc

say = PETSc.Sys.Print


def arguments(description, **defaults):
    """Parse ``--name value`` for each default and ``--output``, leaving ``-name`` options to PETSc."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter,
                                     allow_abbrev=False)
    for name, default in {**defaults, "output": Path("output")}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"default: {default}")
    parsed, others = parser.parse_known_args()
    if unknown := [argument for argument in others if argument.startswith("--")]:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    for name in vars(parsed):
        # PETSc reads the same command line, and would report these as unused.
        PETSc.Options().delValue(f"--{name}")
    parsed.output.mkdir(parents=True, exist_ok=True)
    return parsed


def try_newton(solver, u, **arguments):
    """Report how Firedrake's default solver fares, and put the guess back."""
    guess = u.copy(deepcopy=True)
    try:
        solver.solve(**arguments)
        say(f"Newton converges in {solver.snes.getIterationNumber()} steps")
    except ConvergenceError as error:
        say(f"Newton fails after {solver.snes.getIterationNumber()} steps: {str(error).split()[-1]}")
    u.assign(guess)


def save(figure, path):
    figure.savefig(path, dpi=110)
    say(f"Wrote {path}")
