"""Every example at a small size, against its known answer."""

import runpy
import sys

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import KACANOV, ROOT, make_solver, python, since_2026_10
from ufl.algorithms.map_integrands import map_integrands

from benchmarks.problems import gradient_laws
from firedrake_kacanov import laws

pytestmark = pytest.mark.slow


@pytest.fixture
def example(tmp_path, monkeypatch, capfd):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, "--output", str(tmp_path), *map(str, arguments)])
        result = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        plt.close("all")
        assert list(tmp_path.glob(f"{name}*.png"))
        return result, capfd.readouterr().out

    return run


@pytest.mark.parametrize("name, cells, tolerance", [
    ("glacier", 8, 2e-3), ("shear_thickening", 12, 1e-2), ("minimal_surface", 48, 2e-2),
    ("ice_sheet", 64, 3e-2), ("diode", 400, 2e-2),
])
def test_newton_fails_and_kacanov_finds_the_known_answer(example, name, cells, tolerance):
    result, output = example(name, "--cells", cells)
    assert "Newton fails" in output
    assert result["error"] < tolerance


def test_a_ring_of_measured_iron_obeys_amperes_law(example):
    result, _ = example("iron_core", "--cells", 40)
    assert result["error"] < 1e-2


def test_ice_over_long_bumps_moves_as_shallow_ice_does(example):
    result, _ = example("ice_slab", "--cells", 24, "--layers", 8)
    assert result["speeds"].max() == pytest.approx(result["shallow_ice"], rel=0.15)


def test_an_arch_snaps_through_at_the_loads_of_the_closed_form(example):
    result, _ = example("arch", "--cells", 12)
    assert result["error"] < 1e-6 and [point.kind for point in result["branch"].special_points] == ["fold"] * 2


def mutants(problem, seed):
    """F, its conditions, and the mistake's name."""
    F, bcs, v, rng = problem.F, list(problem.bcs), problem.F.arguments()[0], np.random.default_rng(seed)
    mesh, space = F.ufl_domain().unique(), bcs[0].function_space()
    y = fd.Function(cells := fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh)[1]).dat.data_ro
    weight, is_high = fd.Function(cells, name="weight"), y > np.quantile(y, rng.uniform(0.4, 0.7))
    weighted = map_integrands(lambda integrand: weight * integrand, F) - (v[0] if v.ufl_shape else v) * fd.dx(degree=2)
    yield F, [fd.DirichletBC(space, fd.Constant(np.full(space.value_shape, np.nan)), bcs[0].sub_domain)], "value .* NaN"
    for value, conditions, mistake in (np.nan, bcs, '"weight" is NaN'), (0, bcs, "vanishes"), (1, [], "out of balance"):
        weight.dat.data[:] = np.where(is_high, value, 1)
        yield weighted, conditions, mistake


@pytest.mark.parametrize("name, cells", [("glacier", 4), ("shear_thickening", 6), ("iron_core", 10),
                                         ("minimal_surface", 8)])
def test_a_broken_example_fails_early_and_names_its_mistake(example, name, cells):
    problem = example(name, "--cells", cells)[0]["problem"]
    for F, bcs, mistake in mutants(problem, cells):
        solver = make_solver(F, problem.u.zero(), bcs, KACANOV)
        with pytest.raises(fd.ConvergenceError, match=f"(?s)Found:.*{mistake}"):
            solver.solve()
        assert solver.snes.getIterationNumber() <= 60


def test_bingham_cavity(example):
    result, output = example("bingham_cavity", "--cells", 16)
    assert "Newton fails" in output
    assert 0.1 < result["plug_area"] < 0.6
    assert result["lid_work"] == pytest.approx(result["dissipation"], rel=1e-5)


def test_convection(example):
    assert example("convection")[0]["error"] < 2e-4


def test_heat(example):
    result, _ = example("heat", "--cells", 24, "--steps", 30)
    assert result["error"] < 0.05
    assert abs(result["heat_lost"]) < 1e-7


def test_l_shape(example, tmp_path):
    _, output = example("l_shape", "--cells", 8)
    assert output.count("Prediction-correction") == len(list(tmp_path.glob("*.png"))) == 4


@since_2026_10("local refinement")
def test_adaptive_l_shape(example):
    result, _ = example("adaptive_l_shape")
    assert -1.69461 < result["energy"] < -1.694487


@since_2026_10("local refinement")
def test_adaptive_bingham(example):
    result, _ = example("adaptive_bingham", "--unknowns", 8000)
    cavity = gradient_laws.cavity(lambda s: laws.bingham(s, 1.0, 5.0, 1e-3), fd.UnitSquareMesh(48, 48))
    cavity.solver(KACANOV).solve()
    velocity = cavity.u.subfunctions[0]
    stress = 2 * result["viscosity"](velocity) * fd.sym(fd.grad(velocity))
    plug_area = fd.assemble(fd.conditional(fd.inner(stress, stress) / 2 < 25, 1, 0) * fd.dx(degree=4))
    assert result["plug_area"] == pytest.approx(plug_area, rel=0.02)


def test_large_multigrid(tmp_path):
    script = [ROOT / "examples" / "large_multigrid.py", "--refinements", 2, "--output", tmp_path]
    assert "newtonls" in python(*script, check=False).stderr
    options = "-ksp_type cg -pc_type mg -mg_levels_pc_type jacobi".split()
    output = python("-m", "firedrake_kacanov", *options, *script, ranks=2).stdout
    assert "kacanov: 4225 unknowns on 2 ranks" in output
    assert float(output.split("closed form")[1].split()[0]) < 1e-4
    assert (tmp_path / "large_multigrid.png").exists()
