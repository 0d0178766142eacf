"""The residual error estimator, derived from F."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NoReturn

import firedrake
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives
from ufl.domain import extract_domains

from firedrake_kacanov.arguments import require
from firedrake_kacanov.backend.transfer import present_value
from firedrake_kacanov.forms.assembly import assembler_of, field_sizes, linearization_of
from firedrake_kacanov.linearization import strong_form
from firedrake_kacanov.linearization.error import LinearizationError
from firedrake_kacanov.linearization.quadrature import subdomains_of
from firedrake_kacanov.meshes.bounds import Contact, check_bounds, is_nodal
from firedrake_kacanov.meshes.posing import Posed, first_stage
from firedrake_kacanov.meshes.sampling import fine_boundary_measure, fine_cell_measures

# mu is taken to be at least this fraction of its largest value, as a degenerate law's can vanish.
_LEAST_DIFFUSIVITY = 1e-30


def estimate_error(problem: firedrake.NonlinearVariationalProblem,
                   bounds: tuple[Any, Any] | None = None) -> firedrake.Function:
    r"""Estimate the discretisation error of ``problem.u``, cell by cell.

    With :math:`F(u; v) = \int s \cdot v + \sigma : \nabla v \, dx + \int g \cdot v \, ds`, and the coefficient
    :math:`\mu` of the Kačanov operator,

    .. math::

        \eta_K^2 = \frac{1}{\mu} \left( h^2 \|s - \operatorname{div} \sigma_h\|_K^2 + \|\sigma - \sigma_h\|_K^2
                   + h \|[\sigma_h n] + g\|_{\partial K}^2 \right),

    where :math:`\sigma_h` is the cellwise polynomial projection of :math:`\sigma`. A Dirichlet facet gives the error
    of interpolating its data. Where the unknown lies on one of the ``bounds``, which are as for
    :func:`solve_adaptively`, only the error of interpolating that bound counts.

    Returns :math:`\eta_K` as a DG0 Function. Its ``dat.norm`` estimates the error in the energy norm, up to a
    constant. Raises NotImplementedError for a problem that the formula does not cover.
    """
    require(problem, firedrake.NonlinearVariationalProblem, "estimate_error", "a NonlinearVariationalProblem")
    check_bounds(bounds, problem.u)
    with stop_annotating():
        try:
            return Estimator(problem, bounds)(finely=True)
        except NotCoveredError as error:
            if obstacle := _obstacle_to_refinement(problem):
                raise NotCoveredError(error.what, f"Nor can solve_adaptively refine it. {obstacle}") from None
            raise


class NotCoveredError(NotImplementedError):
    """The estimator's formula does not hold for this problem."""

    def __init__(self, what: str, remedy: str) -> None:
        super().__init__(f"The residual estimator does not cover {what}. {remedy}")
        self.what = what


def _obstacle_to_refinement(problem: firedrake.NonlinearVariationalProblem) -> str | None:
    try:
        first_stage(Posed(problem, {}))
    except NotImplementedError as error:
        return str(error)
    return None


class Estimator:
    """The forms of :func:`estimate_error` for one problem, to evaluate for each new value of its unknown."""

    def __init__(self, problem: firedrake.NonlinearVariationalProblem, bounds: tuple[Any, Any] | None) -> None:
        _check_discretisation(problem)
        self._problem, u = problem, problem.u
        self._mesh = mesh = u.function_space().mesh().unique()
        self._contact = Contact(u, bounds)
        ends = np.cumsum([0, *field_sizes(u)]).tolist()
        self._fields = [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        degree = max(field.ufl_element().degree() for field in u.subfunctions)
        self._rule = 2 * degree + 2
        dx, ds, dS = (ufl.Measure(name, mesh)(degree=self._rule) for name in ("dx", "ds", "dS"))
        # An error that vanishes at the nodes has a wavenumber of at least pi p / h. This one leaves a margin.
        self._wavenumber = 4 * np.pi * degree / ufl.CellDiameter(mesh)
        self._inside = cache(self._indicator)
        self._F = expand_derivatives(problem.F)
        _check_terms(self._F)

        # In this basis the mass matrix is the cell's volume times the identity.
        fluxes = firedrake.TensorFunctionSpace(mesh, "DG", degree, shape=(ends[-1], mesh.geometric_dimension),
                                               variant="integral")
        means = firedrake.VectorFunctionSpace(mesh, "DG", 0, dim=len(self._fields))
        self._flux, self._mu = firedrake.Function(fluxes), firedrake.Function(means)
        flux = self._summed(self._F, "cell", strong_form.flux)
        self._projections = [
            (function, assembler_of(
                ufl.inner(value, firedrake.TestFunction(function.function_space())) / ufl.CellVolume(mesh) * dx))
            for function, value in ((self._flux, flux), (self._mu, self._diffusivities()))
        ]
        self._in_cells, self._on_boundary, between_cells = self._squares(flux)
        self._jumps = between_cells * dS
        self._assemble_squares = assembler_of(self._in_cells * dx + self._on_boundary * ds + self._jumps)

    def __call__(self, finely: bool = False) -> firedrake.Function:
        """With ``finely``, the data are sampled at many more points than the usual rules have."""
        self._contact.update()
        for function, assemble in self._projections:
            function.dat.data_wo[...] = assemble().dat.data_ro
        # An unregularised law is 0/0 in a cell where the gradient vanishes. Its flux tends to zero there.
        flux, mu = self._flux.dat.data, self._mu.dat.data
        flux[np.isnan(flux)] = 0
        mu[...] = np.nan_to_num(np.abs(mu), nan=0.0, posinf=0.0)
        largest = self._mesh.comm.allreduce(mu.max(axis=0, initial=0.0), op=np.maximum)
        mu[...] = np.where(mu > 0, np.maximum(mu, _LEAST_DIFFUSIVITY * largest), np.where(largest > 0, largest, 1.0))
        # The flux's distance from its projection is NaN there too. A kernel, built with -ffast-math, cannot test that.
        residuals, distances = (self._fine_squares() if finely else self._assemble_squares().dat.data_ro).T
        indicator = firedrake.Function(firedrake.FunctionSpace(self._mesh, "DG", 0), name="error indicator")
        indicator.dat.data_wo[:] = np.sqrt(np.abs(residuals + np.where(np.isnan(distances), 0, distances)))
        return indicator

    def _fine_squares(self) -> np.ndarray:
        forms = [self._in_cells * dx for dx in fine_cell_measures(self._mesh, self._rule)]
        forms.append(self._on_boundary * fine_boundary_measure(self._mesh, self._rule) + self._jumps)
        return np.sum([assembler_of(form)().dat.data_ro for form in forms], axis=0)

    def _diffusivities(self) -> ufl.classes.Expr:
        """mu for each field. The pressure takes the velocity's."""
        problem = self._problem
        try:
            linearization = linearization_of(problem.F, problem.u, problem.form_compiler_parameters)
            operator, self._multipliers = linearization.operator, linearization.multipliers
        except LinearizationError as error:
            _refuse(f"a problem in which {error.cause}")
        if self._multipliers:
            _check_taylor_hood(problem.u, self._multipliers)
        values = []
        for number, field in enumerate(self._fields):
            components = self._fields[0] if number in self._multipliers else field
            values.append(self._summed(operator, "cell", partial(strong_form.diffusivity, components=components)))
            if isinstance(ufl.as_ufl(values[-1]), ufl.classes.Zero):
                _refuse(f"field {number}, whose equation has no diffusion term")
        return ufl.as_vector(values)

    def _squares(self, flux: ufl.classes.Expr) -> tuple[ufl.classes.Expr, ...]:
        """The integrands in cells, on the boundary and between cells.

        They give two sums for each cell: the terms in the residuals, and those that are NaN at a singularity.
        """
        mesh, projected = self._mesh, self._flux
        w, w_distance = firedrake.TestFunction(firedrake.VectorFunctionSpace(mesh, "DG", 0, dim=2))
        h, n = ufl.CellDiameter(mesh), ufl.FacetNormal(mesh)
        residual = self._summed(self._F, "cell", strong_form.source) - ufl.div(projected)
        on_boundary = ufl.dot(projected, n) + self._summed(self._F, "exterior_facet", strong_form.source)
        jump = ufl.dot(projected, n)("+") + ufl.dot(projected, n)("-") + self._summed(self._F, "interior_facet",
                                                                                      strong_form.source)
        cell = distance = boundary = interior = 0
        for number, field in enumerate(self._fields):
            # A constraint is measured in L2, and an equation in the dual of H1.
            weight = self._mu[number] / h**2 if number in self._multipliers else 1 / self._mu[number]
            for i in range(field.start, field.stop):
                is_off_bounds = self._contact.is_off_bounds(i)
                cell += weight * is_off_bounds * h**2 * residual[i] ** 2
                distance += (weight * is_off_bounds * ufl.inner(*[flux[i, :] - projected[i, :]] * 2)
                             + self._mu[number] * self._contact.squared_gap(i, self._wavenumber))
                is_free = is_off_bounds * (1 - self._inside("facet", self._fixed_boundaries(i)))
                boundary += weight * is_free * h * on_boundary[i] ** 2
                # The smaller weight keeps the estimate free of the size of a jump in mu.
                interior += ufl.min_value(weight("+"), weight("-")) * is_free("+") * jump[i] ** 2
        data = sum(self._interpolation_error(bc, w, w_distance) for bc in self._problem.bcs)
        return cell * w + distance * w_distance, boundary * w + data, interior * ufl.avg(h * w)

    def _interpolation_error(self, bc: firedrake.DirichletBC, w: ufl.classes.Expr,
                             w_distance: ufl.classes.Expr) -> ufl.classes.Expr:
        """The energy of extending the error e of interpolating the data: mu (k |e|^2 + pi |e| |grad e|).

        The first term sees a step in the data, and the second a feature that is narrower than 1 / k.
        """
        space, value = bc.function_space(), present_value(bc)
        if is_nodal(value, space) or extract_domains(value) != (self._mesh,):
            return ufl.as_ufl(0)
        interpolant = firedrake.Function(space.collapse()).interpolate(value)
        # The data need not be finite off their facets.
        np.nan_to_num(interpolant.dat.data, copy=False, posinf=0.0, neginf=0.0)
        error, n = value - interpolant, ufl.FacetNormal(self._mesh)
        slope = ufl.dot(ufl.grad(error), ufl.Identity(len(n)) - ufl.outer(n, n))
        square = self._mu[_field_of(space)] * (
            self._wavenumber * ufl.inner(error, error) * w
            + np.pi * ufl.sqrt(ufl.inner(error, error) * ufl.inner(slope, slope)) * w_distance)
        return ufl.conditional(self._inside("facet", tuple(bc.sub_domain)) > 0.5, square, 0)

    def _summed(self, form: ufl.Form, kind: str, read: Callable[..., Any]) -> Any:
        """What ``read`` finds in the integrals of one kind, each on its own subdomains."""
        total = read(ufl.classes.Zero(), *form.arguments())
        for integral in form.integrals_by_type(kind):
            value = read(integral.integrand(), *form.arguments())
            for subdomain in subdomains_of(integral):
                if subdomain != "everywhere":
                    inside = self._inside("cell" if kind == "cell" else "facet", (subdomain,))
                    inside = inside("+") if kind == "interior_facet" else inside
                    total += ufl.conditional(inside > 0.5, value, 0 * value)
                else:
                    total += value
        return total

    def _fixed_boundaries(self, component: int) -> tuple:
        """The markers of the facets on which a Dirichlet condition fixes this component."""
        markers = []
        for bc in self._problem.bcs:
            space = bc.function_space()
            field = self._fields[_field_of(space)]
            if field.start <= component < field.stop and space.component in (None, component - field.start):
                markers += bc.sub_domain
        return tuple(markers)

    def _indicator(self, kind: str, markers: tuple) -> firedrake.Function:
        """One on the cells or facets with these markers, and zero on the others."""
        inside = firedrake.Function(firedrake.FunctionSpace(self._mesh, "DG" if kind == "cell" else "HDiv Trace", 0))
        for marker in markers:
            if kind == "cell":
                inside.interpolate(firedrake.Constant(1), subset=self._mesh.cell_subset(marker))
            else:
                firedrake.DirichletBC(inside.function_space(), 1, [marker]).apply(inside)
        return inside


def _field_of(space: Any) -> int:
    return (space if space.component is None else space.parent).index or 0


def _refuse(what: str) -> NoReturn:
    raise NotCoveredError(what, "Pass solve_adaptively your own indicator=, a function from the problem on a mesh to a "
                                "DG0 Function.")


def _check_discretisation(problem: firedrake.NonlinearVariationalProblem) -> None:
    if not isinstance(problem.F, ufl.Form):
        _refuse(f"a residual that is a {type(problem.F).__name__}, as one with an assembled Cofunction is")
    if len({mesh for domain in extract_domains(problem.F) for mesh in domain}) > 1:
        _refuse("a form that also uses a Submesh or a second mesh")
    mesh = problem.u.function_space().mesh().unique()
    if mesh.ufl_cell().cellname not in ("triangle", "tetrahedron"):
        _refuse(f"{mesh.ufl_cell().cellname} cells")
    if mesh.ufl_coordinate_element().degree() > 1:
        _refuse("curved cells")
    for field in problem.u.subfunctions:
        if field.ufl_element().family() != "Lagrange" or field.function_space().finat_element.complex.is_macrocell():
            _refuse(f"the element {field.ufl_element()}, of the family {field.ufl_element().family()}")
    if problem.restrict:
        _refuse("restrict=True")
    if any(isinstance(bc, firedrake.EquationBC) for bc in problem.bcs):
        _refuse("an EquationBC")
    if any("Quadrature" in coefficient.ufl_element().family() for coefficient in problem.F.coefficients()):
        _refuse("a coefficient in a Quadrature space")


def _check_terms(F: ufl.Form) -> None:
    for integral in F.integrals():
        kind = integral.integral_type()
        order = strong_form.order_in(integral.integrand(), F.arguments()[0])
        if kind not in ("cell", "exterior_facet", "interior_facet"):
            _refuse(f"{kind} integrals")
        if integral.subdomain_data() is not None:
            _refuse("an integral with subdomain_data")
        if order is None:
            _refuse("an average of the test function")
        if order > (kind == "cell"):
            _refuse("second derivatives of the test function" if kind == "cell" else
                    "derivatives of the test function on facets, as in Nitsche's method")


def _check_taylor_hood(u: firedrake.Function, multipliers: frozenset[int]) -> None:
    velocity, pressure = u.subfunctions[0], u.subfunctions[min(multipliers)]
    is_pair = len(velocity.ufl_shape) == 1 and not pressure.ufl_shape and len(multipliers) == 1
    if not is_pair or pressure.ufl_element().degree() >= velocity.ufl_element().degree():
        _refuse("a saddle-point problem other than Taylor–Hood flow with the velocity first")
