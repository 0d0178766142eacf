"""Finite strain is recognised by what the form does."""

import firedrake as fd
import pytest
from firedrake import Constant, div, dx, grad, inner, sym, tr
from helpers import assert_close, dense, scalar

from firedrake_kacanov import linearize
from firedrake_kacanov.forms.assembly import linearization_of


def green(u):
    return sym(grad(u)) + grad(u).T * grad(u) / 2


@pytest.mark.parametrize("mesh", [lambda: fd.UnitSquareMesh(1, 1), lambda: fd.UnitCubeMesh(1, 1, 1)], ids=["2D", "3D"])
@pytest.mark.parametrize("energy, is_finite", [
    (lambda u: inner(green(u), green(u)) + Constant(3) * tr(green(u)) ** 2, True),
    (lambda u: fd.exp(Constant(3) * inner(green(u), green(u))), True),
    (lambda u: inner(sym(grad(u)), sym(grad(u))) ** 2 + div(u) ** 2, False),
    (lambda u: (1 + inner(grad(u), grad(u))) ** 1.5, False),
], ids=["St Venant", "Fung", "small strain", "power law"])
def test_only_a_law_that_is_frame_indifferent_has_a_volume_ratio(mesh, energy, is_finite):
    u = fd.Function(fd.VectorFunctionSpace(mesh := mesh(), "CG", 1)).interpolate(fd.SpatialCoordinate(mesh))
    ratios = linearization_of(fd.derivative(energy(u) * dx, u), u, None).volume_ratios
    assert [fd.assemble(ratio * dx) for _, ratio in ratios] == pytest.approx([2 ** len(u)] * is_finite)


@pytest.mark.parametrize("mesh", [lambda: fd.UnitIntervalMesh(3), lambda: fd.UnitSquareMesh(2, 2)], ids=["1D", "2D"])
def test_a_head_that_is_added_to_a_coordinate_is_no_displacement(mesh):
    h, v = scalar(mesh := mesh())
    z, measure = fd.SpatialCoordinate(mesh)[-1 + mesh.geometric_dimension], dx(degree=2)
    conductivity = fd.exp(h.interpolate(-z))
    picard = conductivity * inner(grad(fd.TrialFunction(h.function_space())), grad(v)) * measure
    assert_close(dense(linearize(conductivity * inner(grad(h + z), grad(v)) * measure, h)), dense(picard), 1e-13)
