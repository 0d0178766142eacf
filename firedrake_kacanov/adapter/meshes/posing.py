"""One problem on another mesh, for nested iteration and for adaptive refinement."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
from firedrake.mg.utils import get_level

from firedrake_kacanov.adapter.arrays import array_of, set_array
from firedrake_kacanov.adapter.meshes.bounds import moved_bounds
from firedrake_kacanov.adapter.meshes.carrier import Carrier
from firedrake_kacanov.adapter.problem.forms import merged_parameters

# A copy may order a cell's vertices differently, and so move its quadrature points.
_QUADRATURE = 0.1
_ROUNDING = 1e-8


class MismatchError(NotImplementedError):
    """The problem on the other mesh has turned out to be a different one."""


@dataclass(frozen=True, eq=False)
class Posed:
    """A problem, the solver's arguments that depend on its mesh, such as a null space, and its bounds."""

    problem: firedrake.NonlinearVariationalProblem
    arguments: dict[str, Any]
    bounds: tuple[Any, Any] | None = None

    @property
    def u(self) -> firedrake.Function:
        return self.problem.u_restrict

    @property
    def mesh(self) -> firedrake.MeshGeometry:
        return self.u.function_space().mesh().unique()

    def moved_by(self, moved: Carrier) -> "Posed":
        """The same on the next finer or coarser mesh. Raises NotImplementedError if it cannot be the same."""
        old = self.problem
        # Firedrake 2026.4 has no objective.
        objective = {"objective": moved(old.E)} if getattr(old, "E", None) is not None else {}
        new = firedrake.NonlinearVariationalProblem(
            moved(old.F), moved(self.u), moved(list(old.bcs)), J=moved(old.J), Jp=moved(old.Jp),
            form_compiler_parameters=old.form_compiler_parameters, **objective)
        for conditions in zip(old.dirichlet_bcs(), new.dirichlet_bcs(), strict=True):
            _check_nodes(*conditions)
        bounds = self.bounds and moved_bounds(self.bounds, self.u.function_space(), moved)
        return Posed(new, moved(self.arguments), bounds)

    def check_copy(self, copy: "Posed") -> None:
        """Compare the residuals and boundary values with those on a copy of the mesh, at zero and at a rough state."""
        carrier, guesses = Carrier(self.u, lambda _: copy.mesh), [array_of(side.u) for side in (self, copy)]
        noises = list(_noises(self.u.function_space(), 4))
        moved = [carrier.copy_of(noise) for noise in noises]
        try:
            ours, theirs = self._samples(*noises), copy._samples(*moved)
        finally:
            for side, guess in zip((self, copy), guesses, strict=True):
                set_array(side.u, guess)
        for name, samples in ours.items():
            sizes = np.linalg.norm(samples, axis=-1)
            slack = _QUADRATURE * sizes + _ROUNDING * np.nan_to_num(sizes[-1])
            if (np.isfinite(sizes) & ~(np.linalg.norm(samples - theirs[name], axis=-1) <= slack)).any():
                raise MismatchError(f"On a copy of the mesh this problem has {name}, so it holds something that cannot "
                                    "be moved to another mesh. Write it with UFL, Functions and plain DirichletBCs.")

    def _samples(self, rough: firedrake.Function, *tests: firedrake.Function) -> dict[str, np.ndarray]:
        """Inner products with ``tests``, by state and field."""
        problem, states, residuals = self.problem, [], []
        for entries in (0 * array_of(rough), array_of(rough)):
            set_array(self.u, entries)
            for bc in problem.dirichlet_bcs():
                bc.apply(self.u)
            residual = firedrake.assemble(problem.F, bcs=[bc.extract_form("F") for bc in problem.bcs],
                                          form_compiler_parameters=merged_parameters(problem.form_compiler_parameters))
            states.append(_products(self.u, tests))
            residuals.append(_products(residual, tests))
        # Only nodal values are the same on both meshes, up to their order.
        is_nodal = [[field.ufl_element().family() == "Lagrange"] for field in self.u.subfunctions]
        return {"other boundary values": np.array(states) * is_nodal, "another residual": np.array(residuals)}


def _noises(space: Any, count: int) -> Iterator[firedrake.Function]:
    """The first is positive, as a state must be for many laws."""
    generator = np.random.default_rng(space.comm.rank)
    for number in range(count):
        noise = firedrake.Function(space)
        set_array(noise, generator.uniform(0.1 if number == 0 else -1, 1, len(array_of(noise))))
        yield noise


def _products(function: Any, tests: tuple[firedrake.Function, ...]) -> np.ndarray:
    return function.comm.allreduce(np.array([
        [array_of(field) @ array_of(test.subfunctions[number]) for test in tests]
        for number, field in enumerate(function.subfunctions)]))


def _check_nodes(old: firedrake.DirichletBC, new: firedrake.DirichletBC) -> None:
    """A condition that picks its own nodes must pick the same places on both meshes."""
    space, comm = old.function_space(), old.function_space().comm
    if type(old) is firedrake.DirichletBC:
        usual = firedrake.DirichletBC(space, 0, old.sub_domain)
        if comm.allreduce(np.array_equal(old.node_set.indices, usual.node_set.indices), op=min):
            return
    coarse, fine = sorted(map(_mask, (old, new)), key=lambda mask: get_level(mask.function_space().mesh())[1])
    injected = firedrake.Function(coarse.function_space())
    firedrake.TransferManager().inject(fine, injected)
    if not comm.allreduce(np.array_equal(np.isclose(array_of(injected), 1), array_of(coarse) == 1), op=min):
        raise MismatchError(f"The {type(old).__name__} on {old.sub_domain} fixes other places on another mesh. Choose "
                            "its nodes by their coordinates, in the property nodes of a subclass, or use a marker.")


def _mask(bc: firedrake.DirichletBC) -> firedrake.Function:
    mask = firedrake.Function(bc.function_space().collapse())
    mask.dat.data_with_halos[bc.node_set.indices] = 1
    return mask
