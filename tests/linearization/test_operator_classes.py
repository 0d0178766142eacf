"""Each of UFL's operator classes is linearized, or falls back on the true derivative and says so."""

import firedrake as fd
import pytest
import ufl
from firedrake import dS, dx, grad, inner
from helpers import KACANOV, assert_matches_newton, scalar
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from firedrake_kacanov.forms.operator import Operator

MESH = fd.UnitSquareMesh(3, 3)
u, v = scalar(MESH)
V, x, (i, j) = u.function_space(), fd.SpatialCoordinate(MESH), ufl.indices(2)
BCS = fd.DirichletBC(V, 0, "on_boundary")
w, w3, a = ufl.as_vector([u, 1 + u * u]), ufl.as_vector([u, 1, 2 * u]), ufl.variable(u)
M = ufl.as_matrix([[2 + u * u, u], [0.5 * u, 3]])


def where(condition):
    return ufl.conditional(condition, u * u, 2 * u * u)


#: A scalar that depends on u through each class.
LINEARIZED = {
    "Sum": 1 + u, "Product": u * u, "Division": 1 / (2 + u), "Power": (2 + u) ** 1.5, "Abs": abs(1 + u),
    "Conj": ufl.conj(u), "Real": ufl.real(u), "Variable": a, "VariableDerivative": ufl.diff(a**3, a),
    "CoefficientDerivative": ufl.derivative(u**3, u, fd.Constant(1.0)),
    "Indexed": grad(u)[0], "IndexSum": w[i] * w[i], "ListTensor": w[i] * x[i],
    "ComponentTensor": inner(ufl.as_tensor(w[i] * x[j], (i, j)), M),
    "Transposed": M.T[0, 1], "Outer": ufl.outer(w, w)[0, 1], "Inner": inner(w, w), "Dot": ufl.dot(w, x),
    "Perp": ufl.perp(w)[0], "Cross": ufl.cross(w3, ufl.as_vector([1, u, 0]))[2], "Trace": ufl.tr(M),
    "Determinant": ufl.det(M), "Inverse": ufl.inv(M)[0, 0], "Cofactor": ufl.cofac(M)[0, 1],
    "Deviatoric": ufl.dev(M)[0, 0], "Skew": ufl.skew(M)[0, 1], "Sym": ufl.sym(M)[0, 1],
    "Grad": grad(u)[1], "Div": ufl.div(w), "NablaGrad": ufl.nabla_grad(w)[0, 1], "NablaDiv": ufl.nabla_div(w),
    "Curl": ufl.curl(w), "Conditional": where(u > -1), "MinValue": ufl.min_value(u, 0.1),
    "MaxValue": ufl.max_value(u, 0.1), "EQ": where(ufl.eq(u, 7)), "NE": where(ufl.ne(u, 7)), "LE": where(u <= 7),
    "GE": where(u >= 7), "LT": where(u < 7), "GT": where(u > 7), "AndCondition": where(ufl.And(u < 7, u > -7)),
    "OrCondition": where(ufl.Or(u < 7, u > 8)), "NotCondition": where(ufl.Not(u < 7)),
    "Sqrt": ufl.sqrt(2 + u), "Ln": ufl.ln(2 + u), "Atan2": ufl.atan2(u, 2 + u),
    **{name: getattr(ufl, name.lower())(u / 3) for name in "Exp Cos Sin Tan Cosh Sinh Tanh Acos Asin Atan Erf".split()},
    **{f"Bessel{kind}": getattr(ufl, f"bessel_{kind}")(1, 2 + u) for kind in "JYIK"},
    "CellAvg": ufl.cell_avg(u), "FacetAvg": ufl.facet_avg(u), "PositiveRestricted": u("+"),
    "NegativeRestricted": u("-"),
}
FALLING_BACK = {
    "ExternalOperator": fd.point_expr(lambda b: b * b, function_space=V)(u),
    "Interpolate": fd.interpolate(u * u, V),
    "ReferenceValue": c.ReferenceValue(u),
    "ReferenceGrad": c.ReferenceGrad(c.ReferenceValue(u))[0],
    "CoordinateDerivative": None,
}
#: Parts of operators, operators on forms, one that real scalars lack, and two that UFL cannot differentiate.
NO_SCALAR = {"ExprList", "ExprMapping", "BaseFormDerivative", "BaseFormCoordinateDerivative", "BaseFormOperator",
             "BaseFormOperatorDerivative", "BaseFormOperatorCoordinateDerivative", "Imag", "ReferenceDiv",
             "ReferenceCurl"}
ON_FACETS = {"FacetAvg", "PositiveRestricted", "NegativeRestricted"}


def residual(coefficient):
    return ((1 + coefficient**2 / 100) * inner(grad(u), grad(v)) - 5 * v) * dx(degree=2)


def description(F):
    problem = fd.NonlinearVariationalProblem(F, u, BCS)
    return "\n".join(Operator(problem, derived=True, blended=True, with_floor=True).describe())


def test_every_class_is_listed():
    classes = {cls.__name__ for cls in c.all_ufl_classes if issubclass(cls, c.Operator) and not cls._ufl_is_abstract_}
    assert classes - NO_SCALAR == {*LINEARIZED, *FALLING_BACK}


@pytest.mark.parametrize("name", LINEARIZED)
def test_a_coefficient_is_frozen(name):
    k = LINEARIZED[name]
    assert any(type(node).__name__ == name for node in unique_post_traversal(k))
    F = residual(1) + k**2 * fd.jump(u) * fd.jump(v) * dS if name in ON_FACETS else residual(k)
    assert "  frozen: " in description(F)


@pytest.mark.parametrize("name", FALLING_BACK)
def test_the_rest_fall_back(name):
    if name == "CoordinateDerivative":
        F = fd.derivative(residual(u), x, fd.Function(MESH.coordinates.function_space()))
    else:
        F = residual(FALLING_BACK[name])
    assert "nothing is frozen, as F " in description(F)


@pytest.mark.parametrize("part", range(3))
def test_sums_of_them_all_give_newtons_answer(part):
    # The form compiler has no modified Bessel functions, and UFL does not differentiate an average twice.
    names = [name for name in LINEARIZED if name not in ON_FACETS | {"BesselI", "BesselK"}][part::3]
    assert_matches_newton(residual(sum(LINEARIZED[name] for name in names) / 3), u.assign(0), BCS)


@pytest.mark.parametrize("name, options", [
    ("ExternalOperator", {}), ("Interpolate", {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none"}),
])
def test_a_fallback_gives_newtons_answer_and_the_view_says_so(name, options, tmp_path):
    F = residual(u) + FALLING_BACK[name] * v * dx
    view = {"snes_view": f":{tmp_path / 'view'}"}
    assert_matches_newton(F, u.assign(0), BCS, KACANOV | options | view, newton=options)
    assert "nothing is frozen, as F applies" in (tmp_path / "view").read_text()


def test_a_derivative_of_curved_geometry_is_data():
    sphere = fd.UnitIcosahedralSphereMesh(1, degree=2)
    sphere.init_cell_orientations(fd.SpatialCoordinate(sphere))
    u, v = scalar(sphere)
    F = ((1 + u * u) * inner(grad(u), grad(v)) + (u - fd.div(fd.CellNormal(sphere))) * v) * dx(degree=3)
    assert assert_matches_newton(F, u, None).snes.getPythonContext()._kept().contexts.usual.operator.linearization
