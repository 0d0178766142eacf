"""The named step rules are the paper's, step for step."""

import firedrake as fd
import l_shape
import numpy as np
import pytest
from firedrake import assemble, dot, ds, dx, exp, grad, inner, ln, pi, sin, sinh
from helpers import SEARCHING, assert_close, assert_matches_newton, damped, make_solver, scalar, solved, values

from firedrake_kacanov import compare, history, laws

ALPHA, LIPSCHITZ, SIGMA, THETA = 3 / 8, 9 / 2, 0.8, 0.5


class Experiment:
    """The first law, whose energy has a closed form."""

    def __init__(self):
        self.u, self.v = u, v = scalar()
        x, y = fd.SpatialCoordinate(u.function_space().mesh())
        t, self.load = inner(grad(u), grad(u)), 12 * (1 + x * y)
        self.mu = laws.mu1(t)
        self.F = self.mu * inner(grad(u), grad(v)) * dx - self.load * v * dx
        self.H = (ln(1 + t) / 2 + t / 4 - self.load * u) * dx
        self.bcs = [fd.DirichletBC(u.function_space(), 0, "on_boundary")]

    def plain_loop(self, damping, constants, norm, steps):
        """Algorithms 1 and 2 as printed, with the frozen form and the energy written out."""
        u, v, V = self.u.assign(0), self.v, self.u.function_space()
        rho, delta, p, iterates = fd.Function(V), 1.0, -1, []
        delta_min = ALPHA / (4 * LIPSCHITZ) if constants else 0
        square = {"h10": inner(grad(rho), grad(rho)), "h1": inner(grad(rho), grad(rho)) + rho * rho,
                  "energy": self.mu * inner(grad(rho), grad(rho))}[norm] * dx
        # H(u) - H(u - d rho) under one integral, as a difference of two would be rounding in the last steps.
        step = (d := fd.Constant(0)) * rho
        t, t_fall = inner(grad(u), grad(u)), inner(grad(step), grad(2 * u - step))
        fall = (-ln(1 - t_fall / (1 + t)) / 2 + t_fall / 4 - self.load * step) * dx

        def decay(delta):
            d.assign(delta)
            return assemble(fall)

        for _ in range(steps):
            fd.solve(self.mu * inner(grad(fd.TrialFunction(V)), grad(v)) * dx == self.F, rho, self.bcs)
            slope, size = assemble(fd.action(self.F, rho)), assemble(square)
            curvature = assemble(fd.action(fd.derivative(self.F, u, rho), rho))

            def passes(delta, size=size, slope=slope):
                return decay(delta) >= THETA * (ALPHA * delta * delta * size if constants else delta * slope)

            if damping == "constant":
                delta = 0.7
            elif damping == "taylor":
                delta = max(delta_min, slope / curvature)
                while not passes(delta):
                    delta = max(SIGMA * delta, delta_min)
            elif damping == "prediction_correction":
                p = -1 if delta < delta_min / SIGMA else p
                other = SIGMA**p * delta
                if not passes(other):
                    p, delta = 1, other
                    while not passes(delta):
                        delta *= SIGMA
                elif decay(other) >= decay(delta) or not passes(delta):
                    delta = other
                else:
                    p = -p
            iterates.append(values(u.assign(u - delta * rho)))
        return iterates

    def watch(self, options, measure):
        """Solve from zero, and return ``measure()`` at every iterate."""
        seen = []
        solver = make_solver(self.F, self.u.assign(0), self.bcs, options)
        solver.snes.setMonitor(lambda *_: seen.append(measure()))
        solver.solve()
        return solver, seen


@pytest.mark.parametrize("damping, constants, norm", [
    ("none", False, "h10"), ("constant", False, "h10"),
    *((rule, constants, norm) for rule in ("taylor", "prediction_correction")
      for constants, norm in [(False, "h10"), (True, "h10"), (True, "h1"), (True, "energy")]),
])
def test_every_iterate_matches_a_plain_loop(damping, constants, norm):
    experiment = Experiment()
    expected = experiment.plain_loop(damping, constants, norm, steps=8)
    options = {"sigma": SIGMA, "theta": THETA, "norm": norm, "delta": 0.7 if damping == "constant" else 1}
    options |= {"alpha": ALPHA, "lipschitz": LIPSCHITZ} if constants else {}
    _, iterates = experiment.watch(damped(damping, **options), lambda: values(experiment.u))
    assert_close(np.array(iterates[1:9]), np.array(expected), 1e-10)


@pytest.mark.parametrize("options", [
    *map(damped, SEARCHING), damped("exact", acceleration="cg"), damped("taylor", acceleration="newton"),
])
def test_the_energy_falls_at_every_step_down_to_round_off(options):
    experiment = Experiment()
    solver, energies = experiment.watch(options | {"snes_rtol": 1e-12}, lambda: assemble(experiment.H))
    steps, decay = history(solver), -np.diff(energies)
    assert steps.residual[-1] <= 1e-12 * steps.initial_residual
    assert (steps.decay > 0).all()
    visible = steps.decay > 1e-12
    assert (decay[visible] > 0).all()
    if options["snes_kacanov_damping"] in ("taylor", "prediction_correction"):
        assert steps.decay[visible] == pytest.approx(decay[visible], rel=0.05)


@pytest.mark.parametrize("damping", ["prediction_correction", "auto"])
def test_state_starts_afresh_at_each_solve(damping):
    experiment = Experiment()
    solver = solved(experiment.F, experiment.u, experiment.bcs, damped(damping))
    first = history(solver).delta
    experiment.u.assign(0)
    solver.solve()
    assert history(solver).delta == pytest.approx(first, rel=1e-6)


def test_prediction_correction_never_evaluates_the_derivative():
    u, v = scalar()
    bcs = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    # Zero everywhere, with a derivative that is NaN everywhere.
    nothing = fd.sqrt(fd.Constant(0) * u * u)
    F = (laws.mu1(inner(grad(u), grad(u))) + nothing) * inner(grad(u), grad(v)) * dx - 10 * v * dx
    with pytest.raises(fd.ConvergenceError):
        solved(F, u, bcs, {})
    assert solved(F, u.assign(0), bcs, damped("prediction_correction")).snes.getConvergedReason() == 3


@pytest.fixture(scope="module")
def mesh():
    return l_shape.l_shape(48)


@pytest.mark.parametrize("name, damping, count, first_steps", [
    ("1", "none", 28, [1, 1, 1, 1]),
    ("1", "taylor", 18, [1, 1.989, 1.721, 1.307]),
    ("1", "prediction_correction", 15, [1.111, 1.235, 1.372, 1.524]),
    ("2", "none", 114, [1, 1, 1, 1]),
    ("2", "taylor", 19, [1, 0.846, 0.598, 1.012]),
    ("2", "prediction_correction", 21, [1, 0.9, 0.81, 0.729]),
    ("3 convex", "none", None, [1, 1, 1, 1]),
    ("3 convex", "taylor", 50, [1, 1.656, 0.675, 0.908]),
    ("3 convex", "prediction_correction", 54, [1, 0.9, 0.656, 0.59]),
])
def test_experiments_match_an_independent_implementation(mesh, name, damping, count, first_steps):
    problem, constants = l_shape.experiment(name, mesh)
    run = compare(problem, {damping: damped(damping) | constants})[damping]
    steps = run.history
    assert steps.delta[:4] == pytest.approx(first_steps, abs=0.02)
    assert run.converged == (count is not None)
    assert count is None or abs(len(steps) - count) <= 2


@pytest.mark.parametrize("damping", [*SEARCHING, "none", "constant"])
@pytest.mark.parametrize("dimension, degree", [(2, 3), (3, 1)])
def test_the_whole_problem_gives_newtons_answer(damping, dimension, degree):
    mesh = fd.UnitSquareMesh(4, 4) if dimension == 2 else fd.UnitCubeMesh(3, 3, 3)
    u, v = scalar(mesh, degree)
    x = fd.SpatialCoordinate(mesh)
    F = (laws.mu1(inner(grad(u), grad(u))) * inner(grad(u), grad(v)) + (sinh(u) - 3) * v) * dx(degree=2 * degree)
    F += x[0] * v * ds(3)
    assert_matches_newton(F, u, fd.DirichletBC(u.function_space(), 1 + x[1], (1, 2)), damped(damping))


@pytest.mark.parametrize("degree", [1, 2])
def test_discretisation_order(degree):
    errors = []
    for cells in (8, 16):
        mesh = fd.UnitSquareMesh(cells, cells)
        u, v = scalar(mesh, degree)
        x, y = fd.SpatialCoordinate(mesh)
        exact = exp(x) * sin(pi * y) / 2

        def flux(w):
            return laws.mu1(inner(grad(w), grad(w))) * grad(w)

        F = (inner(flux(u), grad(v)) + fd.div(flux(exact)) * v) * dx(degree=6)
        F -= dot(flux(exact), fd.FacetNormal(mesh)) * v * ds(2, degree=6)
        solved(F, u, fd.DirichletBC(u.function_space(), exact, (1, 3, 4)), damped("taylor"))
        errors.append(fd.errornorm(exact, u))
    assert np.log2(errors[0] / errors[1]) > degree + 0.85
