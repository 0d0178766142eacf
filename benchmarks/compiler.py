"""Make compiling a kernel quicker, and leave the machine code as it is."""

import os
import shlex
import subprocess
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import firedrake as fd
import petsctools


@cache
def prepare_compiler() -> None:
    """For this process and its children."""
    # Firedrake is replacing PyOP2.
    if not find_spec("pyop2"):
        return
    from pyop2.compilation import LinuxGnuCompiler, set_default_compiler, sniff_compiler

    executable = petsctools.get_petscvariables()["CC"]
    # PyOP2 would otherwise ask the compiler for its version at every kernel.
    set_default_compiler(executable)
    options, includes = fd.parameters["pyop2_options"], petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    compiler = sniff_compiler(executable)(includes)
    if isinstance(compiler, LinuxGnuCompiler) and not options["cflags"]:
        header = precompiled_petsc_header(compiler, Path(options["cache_dir"]))
        # Workers and scripts inherit the variable.
        os.environ["PYOP2_CFLAGS"] = options["cflags"] = shlex.join([*includes, "-include", str(header)])


def precompiled_petsc_header(compiler: Any, directory: Path) -> Path:
    """Parsing petsc.h is about half of a small kernel's compilation."""
    # The flags are in each kernel's cache key, so the path is the same in every run.
    header = directory / "precompiled.h"
    directory.mkdir(parents=True, exist_ok=True)
    if not header.exists():
        header.write_text("#include <petsc.h>\n")
    # Made at every run, as GCC would not notice a changed PETSc.
    unfinished = header.with_suffix(f".{os.getpid()}")
    subprocess.run([compiler.cc, *compiler.cflags, "-c", "-x", "c-header", header, "-o", unfinished], check=True)
    unfinished.replace(f"{header}.gch")
    return header
