"""A problem that is posed on another mesh has the residual of one that is built there by hand, or is refused."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import Constant, DirichletBC, Function, FunctionSpace, TestFunction, dS, ds, dx, grad, inner
from helpers import KACANOV, assert_close, since_2026_10, solved, two_materials, values

from firedrake_kacanov import estimate_error, history, solve_adaptively
from firedrake_kacanov.backend.transfer import MeshTransfer
from firedrake_kacanov.meshes.posing import Posed, first_stage, next_stage


@dataclass
class Case:
    """F is a diffusion term plus ``extra``."""

    u: Function
    extra: object = 0
    bcs: list = field(default_factory=list)
    arguments: dict = field(default_factory=dict)
    problem: dict = field(default_factory=dict)

    def posed(self):
        F = inner(grad(self.u), grad(TestFunction(self.u.function_space()))) * dx + self.extra
        return Posed(fd.NonlinearVariationalProblem(F, self.u, self.bcs, **self.problem), self.arguments)


def unknown(space):
    return Function(space), TestFunction(space), *fd.SpatialCoordinate(space.mesh().unique())


def scalar(mesh):
    return unknown(FunctionSpace(mesh, "CG", 1))


def vectors(mesh):
    return fd.VectorFunctionSpace(mesh, "CG", 1)


def linear(space):
    """A Function that both meshes hold exactly."""
    x, y = fd.SpatialCoordinate(space.mesh())
    parts = np.array([1 + k + x - 2 * k * y for k in range(space.value_size)], dtype=object)
    return Function(space).interpolate(fd.as_tensor(parts.reshape(space.value_shape).tolist()))


def with_load(load):
    def build(mesh):
        u, v, *_ = scalar(mesh)
        return Case(u, load(mesh, u) * v * dx(degree=2))
    return build


def with_term(term):
    def build(mesh):
        u, v, *_ = scalar(mesh)
        return Case(u, term(mesh, u, v))
    return build


def with_condition(make, change=lambda bc: None):
    def build(mesh):
        u, _, x, y = scalar(mesh)
        change(bc := make(u.function_space(), x, y))
        return Case(u, bcs=[bc])
    return build


def in_space(make):
    def build(mesh):
        u, v, *_ = unknown(make(mesh))
        return Case(u, inner(u, u) * inner(u, v) * dx(degree=2))
    return build


def field_of_a_mixed_function(mesh, _):
    w = Function(vectors(mesh) * FunctionSpace(mesh, "CG", 1))
    for part in w.subfunctions:
        part.assign(linear(part.function_space().collapse()))
    return w.subfunctions[1] + fd.split(w)[0][1] + w.sub(0).sub(0)


class Left(DirichletBC):
    @property
    def nodes(self):
        nodes = DirichletBC(self.function_space(), 0, "on_boundary").nodes
        return nodes[self.function_space().mesh().coordinates.dat.data_ro_with_halos[nodes, 0] < 1e-12]


class Numbered(DirichletBC):
    def __init__(self, V, g, nodes):
        super().__init__(V, g, 0)
        self.nodes = np.array(nodes, dtype=np.int32)


class Fixed(DirichletBC):
    def __init__(self, V):
        super().__init__(V, 0, 1)


class Scaled(DirichletBC):
    factor = 1

    def apply(self, r, u=None):
        r.assign(self.factor, subset=self.node_set)


def flow(mesh):
    Z = fd.MixedFunctionSpace([fd.VectorFunctionSpace(mesh, "CG", 1, name="w"), FunctionSpace(mesh, "CG", 1, name="p")])
    z, t, x, _ = unknown(Z)
    bcs = [DirichletBC(Z.sub(0).sub(1), x * x, 1), DirichletBC(Z.sub(1), 2, 2),
           DirichletBC(Z.sub(0).sub(0), Function(Z).assign(3).sub(0).sub(0), 3), DirichletBC(Z.sub(0), (1, 2), 4)]
    basis = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)])
    return Case(z, z.sub(0).sub(1) * t[0] * dx, bcs, {"nullspace": basis})


def rigid_motions(mesh):
    u, _, x, y = unknown(vectors(mesh))
    basis = fd.VectorSpaceBasis([Function(vectors(mesh)).interpolate(fd.as_vector(mode))
                                 for mode in ((1 + 0 * x, 0), (-y, x))], comm=mesh.comm)
    basis.orthonormalize()
    return Case(u, arguments={"near_nullspace": basis, "transpose_nullspace": basis})


def equation_bc(mesh, inside=lambda u, v: DirichletBC(u.function_space(), 1, ((1, 3),))):
    u, v, _, y = scalar(mesh)
    return Case(u, bcs=[fd.EquationBC((u - y) * v * ds(1) == 0, u, 1, bcs=[inside(u, v)])])


def own_forms(mesh):
    u, v, x, _ = scalar(mesh)
    mass = fd.TrialFunction(u.function_space()) * v * dx
    return Case(u, fd.sin(9 * x) * v * dx, problem={"J": 2 * mass, "Jp": 3 * mass,
                                                    "form_compiler_parameters": {"quadrature_degree": 1}})


def submesh_load(mesh, u, v):
    return v * fd.Measure("dx", fd.Submesh(mesh, 2, 1), intersect_measures=(fd.Measure("dx", mesh),))


def quadrature_load(mesh, _):
    return Function(FunctionSpace(mesh, fd.FiniteElement("Quadrature", "triangle", 2, quad_scheme="default"))).assign(1)


CARRIED = {
    "Constant": with_load(lambda mesh, u: Constant(3)),
    "expression": with_load(lambda mesh, u: fd.sin(9 * fd.SpatialCoordinate(mesh)[0]) * fd.CellDiameter(mesh)),
    "Function": with_load(lambda mesh, u: linear(u.function_space())),
    "discontinuous Function": with_load(lambda mesh, u: linear(FunctionSpace(mesh, "DG", 1))),
    "Real": with_load(lambda mesh, u: Function(FunctionSpace(mesh, "R", 0)).assign(3)),
    "component": with_load(lambda mesh, u: linear(vectors(mesh)).sub(1)),
    "field": with_load(field_of_a_mixed_function),
    "coordinates": with_load(lambda mesh, u: mesh.coordinates.sub(1)),
    "cell sizes": with_load(lambda mesh, u: mesh.cell_sizes),
    "alias of the unknown": with_load(lambda mesh, u: Function(u.function_space(), val=u.dat) + u.subfunctions[0]),
    "marked cells": with_term(lambda mesh, u, v: u * v * dx(2)),
    "facets": with_term(lambda mesh, u, v: u * v * ds((1, 3)) + fd.jump(grad(u), fd.FacetNormal(mesh)) * v("+") * dS),
    "boundary expression": with_condition(lambda V, x, y: DirichletBC(V, fd.sin(7 * y), (1, 2))),
    "boundary Function": with_condition(lambda V, x, y: DirichletBC(V, linear(V), "on_boundary")),
    "homogenized": with_condition(lambda V, x, y: DirichletBC(V, 5, 1), lambda bc: bc.homogenize()),
    "changed value": with_condition(lambda V, x, y: DirichletBC(V, 0, 1),
                                    lambda bc: setattr(bc, "function_arg", Constant(5))),
    "subclass": with_condition(lambda V, x, y: Left(V, y * y, "on_boundary")),
    "EquationBC": equation_bc,
    "vector space": in_space(vectors),
    "Raviart-Thomas space": in_space(lambda mesh: FunctionSpace(mesh, "RT", 1)),
    "mixed space": flow,
    "null spaces": rigid_motions,
    "J, Jp and a quadrature rule": own_forms,
}
REFUSED = {
    "subdomain_data": with_term(lambda mesh, u, v: v * dx(subdomain_data=mesh.cell_subset(1))),
    "Submesh": with_term(submesh_load),
    "Quadrature or trace": with_load(quadrature_load),
    "Cofunction": with_term(lambda mesh, u, v: fd.assemble(v * dx)),
    "Interpolate": with_load(lambda mesh, u: fd.interpolate(u * u, u.function_space())),
    "Numbered on .* other places": with_condition(lambda V, x, y: Numbered(V, 0, [7])),
    "DirichletBC on .* other places": with_condition(lambda V, x, y: DirichletBC(V, 0, 1),
                                                     lambda bc: setattr(bc, "nodes", bc.nodes[:2])),
    "Fixed cannot": with_condition(lambda V, x, y: Fixed(V)),
    "other boundary values": with_condition(lambda V, x, y: Scaled(V, 0, 1), lambda bc: setattr(bc, "factor", 5)),
    "EquationBC inside": lambda mesh: equation_bc(mesh, lambda u, v: fd.EquationBC(u * v * ds(3) == 0, u, ((1, 3),))),
    "restrict=True": lambda mesh: Case(u := scalar(mesh)[0], bcs=[DirichletBC(u.function_space(), 0, 1)],
                                       problem={"restrict": True}),
}


def vectors_of(basis):
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        return [vector for part in basis if isinstance(part, fd.VectorSpaceBasis) for vector in vectors_of(part)]
    return [values(vector) for vector in basis._vecs] + [np.ones(1)] * basis._constant


def fingerprint(posed):
    """The boundary values, the residual at a rough state, the forms' matrices, and the null spaces."""
    problem, u = posed.problem, posed.u
    for part in u.subfunctions:
        part.dat.data_wo[...] = np.random.default_rng(0).random(part.dat.data_ro.shape)
    for bc in problem.dirichlet_bcs():
        bc.apply(u)
    residual = fd.assemble(problem.F, bcs=[bc.extract_form("F") for bc in problem.bcs],
                           form_compiler_parameters=problem.form_compiler_parameters)
    forms = [fd.assemble(ufl.action(form, u)) for form in (problem.J, problem.Jp) if problem.Jp]
    bases = [vector for basis in posed.arguments.values() for vector in vectors_of(basis)]
    return [*map(values, (u, residual, *forms)), *bases], [part.name for part in u.function_space()]


def assert_same(ours, by_hand):
    (found, names), (expected, expected_names) = fingerprint(ours), fingerprint(by_hand)
    assert names == expected_names
    for pair in zip(found, expected, strict=True):
        assert_close(*pair, 1e-10)


@since_2026_10("local refinement")
@pytest.mark.parametrize("name", CARRIED)
def test_on_a_refined_mesh(name):
    stage = first_stage(CARRIED[name](two_materials()).posed())
    marker = Function(FunctionSpace(stage.mesh, "DG", 0))
    marker.dat.data_wo[::3] = 1
    fine = next_stage(stage, stage.mesh.refine_marked_elements(marker))
    assert_same(fine, CARRIED[name](fine.mesh).posed())


@pytest.mark.parametrize("name", [*CARRIED, "Cofunction", "restrict=True"])
def test_on_a_coarser_mesh(name):
    coarse, fine = fd.MeshHierarchy(two_materials(), 1)
    build = (CARRIED | REFUSED)[name]
    given = build(fine).posed()
    transfer = MeshTransfer(given.u, lambda mesh: coarse if mesh is fine else mesh)
    assert_same(given.moved_by(transfer), build(coarse).posed())


@since_2026_10("local refinement")
@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_moved_is_refused_before_any_solve(name):
    problem, seen = REFUSED[name](two_materials()).posed().problem, []
    problem.u.assign(0.25)
    with pytest.raises(NotImplementedError, match=name):
        solve_adaptively(problem, max_unknowns=500, indicator=seen.append)
    assert not seen and (values(problem.u) == 0.25).all()


@pytest.mark.parametrize("name", ["subdomain_data", "Submesh"])
def test_the_estimator_refuses_a_measure_that_it_cannot_read(name):
    with pytest.raises(NotImplementedError, match=name):
        estimate_error(REFUSED[name](two_materials()).posed().problem)


@since_2026_10("local refinement")
@pytest.mark.parametrize("name", ["pre_jacobian_callback", "post_function_callback"])
def test_a_callback_is_refused(name):
    with pytest.raises(TypeError, match=name):
        solve_adaptively(CARRIED["Constant"](two_materials()).posed().problem, max_unknowns=500, **{name: print})


def test_nested_iteration_that_is_asked_for_refuses_too_but_survives_a_mismatch():
    mesh, options = fd.MeshHierarchy(two_materials(), 1)[-1], KACANOV | {"snes_kacanov_grid_sequence": True}
    problem = REFUSED["subdomain_data"](mesh).posed().problem
    with pytest.raises(NotImplementedError, match="subdomain_data"):
        solved(problem.F, problem.u, [DirichletBC(problem.u.function_space(), 0, 1)], options)
    problem = CARRIED["Constant"](mesh).posed().problem
    solver = solved(problem.F, problem.u, [Numbered(problem.u.function_space(), 0, [7])], options)
    assert any("other places" in event.message for event in history(solver).events)
