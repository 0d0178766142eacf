"""Which fields of a system have a time derivative in M du/dt = -F(u), as the couplings in F show.

A flux or a moment is defined by its equation as a derivative of another field, and a multiplier or a pressure enforces
a constraint. Each follows the other fields at once, so it has no mass.
"""

from typing import NamedTuple

import firedrake

from firedrake_kacanov.forms.assembly import couplings_of, linearization_of, multiplier_fields
from firedrake_kacanov.forms.spaces import is_real
from firedrake_kacanov.linearization.derive import Coupling, slot_of


class Roles(NamedTuple):
    """The numbers of the fields in each role."""

    evolving: frozenset[int]
    #: The fluxes and moments. They carry the stiffness of the fields that define them.
    fluxes: frozenset[int] = frozenset()
    #: The evolving fields that may be multipliers instead: Darcy's pressure has a mass only if the fluid is stored.
    doubtful: frozenset[int] = frozenset()


def roles_of(problem: firedrake.NonlinearVariationalProblem) -> Roles:
    spaces = problem.u_restrict.function_space()
    fields, couplings = range(len(spaces)), couplings_of(problem) if len(spaces) > 1 else frozenset()
    own = [{_order(term) for term in couplings if term.equation == term.field == field} for field in fields]
    links = [term for term in couplings if term.equation != term.field and term.is_in_cells and _order(term)]
    # (i, j) if the equation of i holds a derivative of j, and that of j is linear in a derivative of i.
    pairs = {(term.equation, term.field): _order(term) for term in links
             if any(back.is_in_A and (back.field, back.equation) == (term.equation, term.field) for back in links)}

    def is_pressure(field: int, partner: int) -> bool:
        """It may have a penalty or a stabilising diffusion. A density has advection."""
        is_velocity = bool(spaces[partner].value_shape) and any(order > 1 for order in own[partner])
        return is_velocity and not spaces[field].value_shape and pairs[field, partner] == 1 and 1 not in own[field]

    def integrates_a_field(field: int) -> bool:
        """As in du/dt = w. Read as a constraint, its equation would leave w no freedom at all."""
        terms = [term for term in couplings if term.equation == field]
        return (all(term.is_in_cells and not _order(term) for term in terms) and not is_real(spaces[field])
                and any(spaces[term.field].ufl_element() == spaces[field].ufl_element() for term in terms))

    def rank(field: int) -> tuple:
        """Of two fields that could each be the other's flux, the one of the greater rank is."""
        return len(spaces[field].value_shape), _is_affine(problem, field), field

    pressures = {field for field, partner in pairs if is_pressure(field, partner)}
    local = {field for field, _ in pairs if own[field] == {0}} - pressures
    fluxes = {field for field in local
              if all(rank(field) > rank(partner) for partner in local if (field, partner) in pairs)}
    # A flux's potential may be absent from its own equation, as a multiplier is.
    potentials = {partner for field, partner in pairs if field in fluxes}
    multipliers = {field for field in multiplier_fields(problem) - potentials if not integrates_a_field(field)}
    evolving = frozenset(fields) - fluxes - pressures - multipliers
    return Roles(evolving, frozenset(fluxes), frozenset(field for field in potentials & evolving if not own[field]))


def _order(term: Coupling) -> int:
    return term.test_order + term.order


def _is_affine(problem: firedrake.NonlinearVariationalProblem, equation: int) -> bool:
    if problem.is_linear:
        return True
    linearization = linearization_of(problem.F, problem.u_restrict, problem.form_compiler_parameters)
    return all(flux.affine for _, fluxes in linearization.fluxes for test, flux in fluxes.items()
               if slot_of(test).field == equation)
