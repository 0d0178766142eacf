"""Import firedrake_kacanov when a solver's options first name it. Python runs this at start-up, from a .pth file.

PETSc imports a Python SNES only after Firedrake has chosen its default options and made the matrix,
which is too late to keep Firedrake's defaults for Real blocks. Nothing is imported before it is named.
"""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any


class _AfterFiredrake:
    """A finder that finds nothing itself, and leaves once Firedrake's solver is defined."""

    def find_spec(self, name: str, path: object, target: object = None) -> "ModuleSpec | None":
        if name != "firedrake.variational_solver":
            return None
        from importlib.util import find_spec

        sys.meta_path.remove(self)
        spec: Any = find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_watch(module: "ModuleType") -> None:
            execute(module)
            _watch(module.NonlinearVariationalSolver)

        spec.loader.exec_module = execute_and_watch
        return spec


def _watch(solver_class: "Any") -> None:
    from functools import wraps

    init = solver_class.__init__

    @wraps(init)
    def wrapper(*args: object, **kwargs: "Any") -> None:
        if "firedrake_kacanov" in sys.modules or not _names_the_package(kwargs.get("solver_parameters")):
            return init(*args, **kwargs)
        import firedrake_kacanov  # noqa: F401

        # The import has put its own wrapper around this one.
        solver_class.__init__(*args, **kwargs)

    solver_class.__init__ = wrapper


def _names_the_package(value: object) -> bool:
    if isinstance(value, dict):
        return any(map(_names_the_package, value.values()))
    return isinstance(value, str) and value.startswith(("kacanov", "firedrake_kacanov."))


sys.meta_path.insert(0, _AfterFiredrake())
