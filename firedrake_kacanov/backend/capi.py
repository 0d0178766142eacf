"""The parts of PETSc's C interface that petsc4py leaves out."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

# PyDLL keeps the GIL, and re-raises what a Python callback raised.
_library = ctypes.PyDLL(PETSc.__file__)
Int = np.ctypeslib.as_ctypes_type(PETSc.IntType)
Real = np.ctypeslib.as_ctypes_type(PETSc.RealType)
#: PETSC_ERR_PYTHON.
PYTHON_ERROR = 101


def call(name: str, *arguments: Any) -> None:
    """Call a PETSc function; petsc4py objects pass as their handles."""
    code = getattr(_library, name)(*(
        ctypes.c_void_p(argument.handle) if isinstance(argument, PETSc.Object) else argument for argument in arguments
    ))
    if code:
        raise PETSc.Error(code)


def get(name: str, target: PETSc.Object, *types: Any) -> list[Any]:
    """Call a PETSc getter, which returns its results through pointers."""
    results = [result_type() for result_type in types]
    call(name, target, *map(ctypes.byref, results))
    return [result.value for result in results]


@cache
def _wrapper_for(class_name: str) -> Callable[[int], Any]:
    capsule = ctypes.py_object(PETSc.__pyx_capi__[f"PyPetsc{class_name}_New"])
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p)(pointer(capsule, name(capsule)))


def wrap(class_name: str, handle: int) -> Any:
    """The petsc4py object for a handle."""
    return _wrapper_for(class_name)(handle)


@contextmanager
def returning_errors() -> Iterator[None]:
    """Have PETSc neither print an error nor abort on it, whichever handler the script has chosen."""
    PETSc.Sys.pushErrorHandler("return")
    try:
        yield
    finally:
        PETSc.Sys.popErrorHandler()


def _objects(name: str, target: PETSc.Object, class_name: str, count: int) -> list[Any]:
    """The results of a getter whose only way to say that there are none is an error."""
    handles = [ctypes.c_void_p() for _ in range(count)]
    with returning_errors():
        getattr(_library, name)(ctypes.c_void_p(target.handle), *map(ctypes.byref, handles))
    return [wrap(class_name, handle.value) for handle in handles if handle.value]


def variable_bounds(snes: PETSc.SNES) -> list[PETSc.Vec]:
    """The lower and upper bounds, or nothing if none are set."""
    return _objects("SNESVIGetVariableBounds", snes, "Vec", 2)


def has_finite_bounds(snes: PETSc.SNES) -> bool:
    """Collective. PETSc's infinity is a quarter of the largest float."""
    is_bounded = any((np.abs(bound.array_r) < PETSc.INFINITY).any() for bound in variable_bounds(snes))
    return bool(snes.comm.tompi4py().allreduce(is_bounded, op=max))


def factor_matrix(pc: PETSc.PC) -> PETSc.Mat | None:
    return next(iter(_objects("PCFactorGetMatrix", pc, "Mat", 1)), None)


def has_operators(ksp: PETSc.KSP) -> bool:
    return all(get("KSPGetOperatorsSet", ksp, ctypes.c_bool, ctypes.c_bool))


def unlock(vector: PETSc.Vec) -> None:
    """Release the read locks that an exception in a callback left behind."""
    for _ in range(*get("VecLockGet", vector, Int)):
        call("VecLockReadPop", vector)
