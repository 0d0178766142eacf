"""Write forms, Functions and boundary conditions anew on another mesh of a hierarchy, or refuse them by name."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NoReturn

import firedrake
import ufl
from firedrake.mg import ufl_utils
from firedrake.mg.utils import get_level
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_base_form_operators
from ufl.domain import extract_domains

from firedrake_kacanov.backend.compatibility import Feature, require
from firedrake_kacanov.backend.settings import changed
from firedrake_kacanov.forms.assembly import array_of, norm_of, set_array
from firedrake_kacanov.forms.spaces import has_gradient, is_real

#: The mesh that takes the place of a given one, which is the same mesh if there is none.
Relative = Callable[[firedrake.MeshGeometry], firedrake.MeshGeometry]
_POSITIONS = "hierarchy_physical_node_locations"


def refuse(what: str, remedy: str) -> NoReturn:
    raise NotImplementedError(f"{what} cannot be moved to another mesh. {remedy}")


@contextmanager
def present_node_positions(mesh: firedrake.MeshGeometry) -> Iterator[None]:
    """Around transfers in the hierarchy of ``mesh``, which then neither read nor fill Firedrake's cache of positions.

    Firedrake keeps that cache when a mesh moves, and its kernels abort the program on a node that they cannot find.
    """
    caches = [level.geometric_shared_data_cache for level in get_level(mesh)[0] or ()]
    kept = [cache.pop(_POSITIONS, {}) for cache in caches]
    try:
        yield
    finally:
        for cache, positions in zip(caches, kept, strict=True):
            cache[_POSITIONS] = positions


class MeshTransfer:
    """Call it on an item. Expressions are evaluated afresh, and Functions are prolonged or injected.

    Firedrake's ``coarsen`` walks a form or an EquationBC, and calls this back for each part.
    """

    def __init__(self, u: firedrake.Function, relative: Relative, manager: Any = None,
                 earlier: dict | None = None) -> None:
        """The ``functions`` of an ``earlier`` transfer to the same mesh are filled again, so its forms recur."""
        require(Feature.OTHER_MESHES)
        self._relative, self._manager, self._earlier = relative, manager or firedrake.TransferManager(), earlier or {}
        self._spaces: dict[Any, Any] = {}
        moved = self.copy_of(u, self._earlier.get(u))
        #: Each Function that has been moved, and its counterpart.
        self.functions = {u: moved}
        # What shares the unknown's values here must share them there.
        self._sharing = {id(old.dat): new for old, new in zip((u, *u.subfunctions), (moved, *moved.subfunctions),
                                                              strict=True)}

    def __call__(self, item: Any, *_: Any, **__: Any) -> Any:
        if type(item) is dict:
            return {name: self(value) for name, value in item.items()}
        if type(item) in (list, tuple):
            return type(item)(map(self, item))
        if isinstance(item, ufl.AbstractDomain):
            return self._relative(item.unique())
        if isinstance(item, firedrake.functionspaceimpl.WithGeometryBase):
            return self._space(item)
        if isinstance(item, firedrake.Function | firedrake.Cofunction):
            if item not in self.functions:
                self.functions[item] = self._function(item)
            return self.functions[item]
        if isinstance(item, firedrake.DirichletBC):
            return self._condition(item)
        if isinstance(item, firedrake.VectorSpaceBasis):
            return self._basis(item)
        if isinstance(item, ufl.FormSum):
            # This drops the derivative of an assembled load.
            item = expand_derivatives(item)
        self._check(item)
        return ufl_utils.coarsen(item, self)

    def afresh(self, item: Any) -> Any:
        """As a call does, but a Function that has not been moved so far is not remembered, as its values may change."""
        with changed(partial(setattr, self, "functions"), self.functions, dict(self.functions)):
            return self(item)

    def copy_of(self, old: Any, new: Any = None) -> Any:
        """A Function or Cofunction on the other mesh with the values of ``old``."""
        if new is None:
            new = firedrake.Function(self._space(old.function_space()), name=old.name())
        for source, target in zip(old.subfunctions, new.subfunctions, strict=True):
            target.rename(source.name())
            self._transfer(source, target)
        return new

    def _moves(self, mesh: Any) -> bool:
        return all(self._relative(part) is not part for part in mesh)

    def _space(self, space: Any) -> Any:
        if space.parent is not None:
            return self._space(space.parent).sub(space.index if space.component is None else space.component)
        # Spaces that differ only in their fields' names are equal.
        key = space, *(field.name for field in space)
        if key not in self._spaces:
            fields = [field.collapse() if len(space) > 1 else field for field in space]
            moved = [field.reconstruct(mesh=self(field.mesh()), name=named.name)
                     for field, named in zip(fields, space, strict=True)]
            self._spaces[key] = firedrake.MixedFunctionSpace(moved, name=space.name) if len(space) > 1 else moved[0]
        return self._spaces[key]

    def _function(self, old: Any) -> Any:
        space = old.function_space()
        if not self._moves(space.mesh()):
            return old
        if space.component is not None:
            # Firedrake's transfers take a component for the whole of its Function.
            whole = firedrake.Function(space.parent, val=getattr(old.dat, "_parent", old.dat), name=old.name())
            return self._function(whole).sub(space.component)
        if (shared := self._sharing.get(id(old.dat))) is not None:
            return firedrake.Function(shared.function_space(), val=shared.topological)
        if old is vars(space.mesh()).get("cell_sizes"):
            return self(space.mesh()).cell_sizes
        return self.copy_of(old, self._earlier.get(old))

    def _transfer(self, source: Any, target: Any) -> None:
        space = source.function_space()
        refines = get_level(target.function_space().mesh())[1] > get_level(space.mesh())[1]
        if not has_gradient(space):
            refuse(f"{source.name()}, which is in a Quadrature or trace space,", "Use a DG space or an expression.")
        if refines and isinstance(source, firedrake.Cofunction):
            refuse(f"The assembled Cofunction {source.name()}", "Write the load as an integral.")
        if is_real(space):
            set_array(target, array_of(source))
        elif isinstance(source, firedrake.Cofunction):
            self._manager.restrict(source, target)
        elif norm_of(source):
            (self._manager.prolong if refines else self._manager.inject)(source, target)
        else:
            target.dat.zero()

    def _condition(self, old: firedrake.DirichletBC) -> firedrake.DirichletBC:
        space, value = self._space(old.function_space()), self(present_value(old))
        try:
            return type(old)(space, value, old.sub_domain)
        except TypeError:
            refuse(f"The boundary condition {type(old).__name__}", "Let its class take (V, g, sub_domain).")

    def _basis(self, old: firedrake.VectorSpaceBasis) -> firedrake.VectorSpaceBasis:
        new = firedrake.VectorSpaceBasis(list(map(self.copy_of, old._vecs)), constant=old._constant, comm=old.comm)
        new.orthonormalize()
        return new

    def _check(self, item: Any) -> None:
        """Refuse what Firedrake's walk would drop, or leave on the old mesh."""
        if isinstance(item, firedrake.EquationBC):
            if not all(isinstance(inner, firedrake.DirichletBC) for inner in item.extract_form("F").bcs):
                refuse("An EquationBC inside another", "Use a DirichletBC there.")
        elif isinstance(item, ufl.Form):
            if any(integral.subdomain_data() is not None for integral in item.integrals()):
                refuse("An integral with subdomain_data", "Mark the cells with RelabeledMesh, and use dx(marker).")
            if not all(map(self._moves, extract_domains(item))):
                refuse("A form that also uses a Submesh or a second mesh",
                       "Use dx(marker) for a part of the mesh, and interpolate other data on to it.")
        elif isinstance(item, ufl.BaseForm) and not isinstance(item, ufl.FormSum):
            refuse(f"A term of the type {type(item).__name__}", "Write it with integrals and expressions alone.")
        if isinstance(item, ufl.Form | ufl.classes.Expr):
            for operator in extract_base_form_operators(item):
                refuse(f"An {type(operator).__name__} inside an expression", "Write it as a Function, or in plain UFL.")


def present_value(bc: firedrake.DirichletBC) -> Any:
    """What ``bc`` applies now. If that is an expression, Firedrake keeps it only in its interpolator or projector."""
    if (update := getattr(bc, "_function_arg_update", None)) is None:
        return bc._function_arg
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source
