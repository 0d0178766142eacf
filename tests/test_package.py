"""The package as a stranger installs it, and its layers."""

import ast
import configparser
import ctypes
import os
import re
import shutil
import subprocess

import pytest
from firedrake.petsc import PETSc
from helpers import ROOT, python

from firedrake_kacanov.backend import compatibility

SOLVE = """
import firedrake_kacanov
from firedrake import *

V = FunctionSpace(UnitIntervalMesh(16), "CG", 1)
u, v = Function(V), TestFunction(V)
bcs = [DirichletBC(V, 1, 1), DirichletBC(V, 2, 2)]
solve(inner(grad(u**2), grad(v)) * dx == 0, u, bcs, solver_parameters={"snes_type": "kacanov"})
print(firedrake_kacanov.__file__, assemble(u**2 * dx))
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the checkout as a git repository, with a wheel and an sdist built from it."""
    copy = tmp_path_factory.mktemp("package") / "source"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "output", "build", "dist"))
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for command in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Snapshot"]):
        subprocess.run(["git", *command], cwd=copy, check=True)
    python("-m", "build", "--no-isolation", cwd=copy)
    return copy


@pytest.mark.parametrize("route", ["*.whl", "*.tar.gz", "git"])
@pytest.mark.slow
def test_it_installs_and_solves_outside_the_checkout(source, route, tmp_path):
    requirement = f"git+{source.as_uri()}" if route == "git" else next((source / "dist").glob(route))
    target = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", target, requirement, cwd=tmp_path)
    path, integral = python("-c", SOLVE, cwd=tmp_path, PYTHONPATH=str(target)).stdout.split()
    assert path.startswith(str(target))
    assert float(integral) == pytest.approx(2.5, rel=1e-3)
    assert (target / "firedrake_kacanov" / "py.typed").exists()
    assert list(target.glob("*.dist-info/**/LICENSE"))


REAL_BLOCK = """
import site, sys
site.addsitedir(sys.argv.pop())
from firedrake import *

mesh = UnitIntervalMesh(4)
z = Function(FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0))
(u, r), (v, s) = split(z), TestFunctions(z.function_space())
F = ((1 + u * u) * inner(grad(u), grad(v)) + (u + r) * v + (u - 1) * s) * dx - 3 * v * ds(1)
solve(F == 0, z)
assert "firedrake_kacanov" not in sys.modules
solve(F == 0, z.assign(0), solver_parameters={options})
print(float(z.subfunctions[1]))
"""


@pytest.mark.parametrize("options", [
    {"snes_type": "kacanov"}, {"snes_type": "python", "snes_python_type": "firedrake_kacanov.KacanovSNES"},
])
@pytest.mark.slow
def test_an_installed_package_is_imported_when_options_name_it(source, options, tmp_path):
    shutil.unpack_archive(next((source / "dist").glob("*.whl")), tmp_path / "site", "zip")
    output = python("-c", REAL_BLOCK.format(options=options), tmp_path / "site", cwd=tmp_path, PYTHONPATH="").stdout
    assert float(output.split()[-1]) == pytest.approx(2)


def test_with_env_runs_the_code_of_its_own_clone(source, tmp_path):
    shutil.copytree(ROOT / "ci", source / "ci", dirs_exist_ok=True)
    locate = "import importlib.util; print(importlib.util.find_spec('firedrake_kacanov').origin)"
    result = subprocess.run([source / "ci" / "with-env", "python3", "-c", locate], cwd=tmp_path, env=os.environ,
                            capture_output=True, text=True, check=True)
    assert result.stdout.startswith(str(source))


def test_a_firedrake_that_lacks_something_is_named_at_import():
    with pytest.raises(ImportError, match="lacks firedrake.dmhooks.no_such_hook.*Install Firedrake 2026"):
        compatibility.check({"firedrake.dmhooks": ["add_hooks", "no_such_hook"]})
    with pytest.raises(ImportError, match=r"lacks firedrake.solving_utils._SNESContext._y, libpetsc.SNESNone, which"):
        compatibility.check({"firedrake.solving_utils": ["_SNESContext._x", "_SNESContext._y"],
                             "libpetsc": ["SNESSolve", "SNESNone"]})
    with pytest.raises(ImportError, match=r"lacks firedrake.dmhooks.add_hooks.__init__.no_such_argument, which"):
        compatibility.check({"firedrake.dmhooks": ["add_hooks.__init__.appctx", "add_hooks.__init__.no_such_argument"]})


def test_the_check_at_import_covers_every_private_name():
    nodes = [node for path in (ROOT / "firedrake_kacanov").rglob("*.py") if path.name != "compatibility.py"
             for node in ast.walk(ast.parse(path.read_text()))]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"]
    strings = {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    used = {name for name in strings | {node.attr for node in attributes} if re.fullmatch(r"_[a-zA-Z]\w*", name)}
    used -= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    # The public method of named tuples, and the end of a formatted name.
    used -= {"_replace", "_New"}
    # It is used only where it exists.
    used -= {"_commandline_options"}
    used |= {name for name in strings if re.fullmatch("(SNES|KSP|PC|Vec|Mat|Petsc)[A-Z][a-zA-Z]*", name)
             and hasattr(ctypes.PyDLL(PETSc.__file__), name)}
    used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names
             if node.module.startswith("firedrake.") and alias.name != "PETSc"}
    checked = {part for needed in (compatibility._NEEDED, *compatibility._NEEDED_FOR.values())
               for module, names in needed.items() for name in names for part in f"{module}.{name}".split(".")}
    assert {"_jac", "SNESRegister", "get_assembler"} <= used <= checked


def test_only_the_backend_uses_private_names_other_than_ufls():
    of_ufl = {part for name in compatibility._NEEDED["ufl.classes"] for part in name.split(".")}
    for path in set((ROOT / "firedrake_kacanov").rglob("*.py")) - set((ROOT / "firedrake_kacanov/backend").iterdir()):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"
                and re.fullmatch(r"_[a-z]\w*", node.attr)}
        assert used <= of_ufl | {"_replace"} | {node.name for node in nodes if isinstance(node, ast.FunctionDef)}, path


def test_versions_agree():
    metadata = configparser.ConfigParser()
    metadata.read(ROOT / "setup.cfg", encoding="utf-8")
    assert f"\nversion: {metadata['metadata']['version']}\n" in (ROOT / "CITATION.cff").read_text()
    built = re.findall("FIREDRAKE_VERSION=(.*)", (ROOT / "ci" / "versions").read_text())
    assert tuple(built) == compatibility.TESTED_FIREDRAKE
    assert all(version in (ROOT / "README.md").read_text() for version in built)
    tools = set((ROOT / "ci" / "requirements.txt").read_text().split())
    assert set(metadata["options.extras_require"]["test"].split()) <= tools


#: From the bottom up, with the libraries that each may use.
LAYERS = {
    "linearization": {"ufl"}, "forms": {"ufl", "firedrake"}, "backend": {"ufl", "firedrake", "petsc4py"},
    "core": {"petsc4py"}, "linear": {"ufl", "firedrake", "petsc4py"}, "convergence": {"petsc4py"},
    "search": {"petsc4py"}, "methods": {"ufl", "petsc4py"}, "modes": {"firedrake"},
    "diagnosis": {"ufl", "firedrake"}, "meshes": {"ufl", "firedrake", "petsc4py"}, "branches": {"ufl", "firedrake"},
    "snes": {"petsc4py"},
}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    used = set()
    for path in (ROOT / "firedrake_kacanov" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".") for alias in node.names]
                used |= {name[1] for name in names if name[0] == "firedrake_kacanov"}
                used |= {name[0] for name in names} & {"firedrake", "ufl", "petsc4py", "matplotlib"}
    below = list(LAYERS)[: list(LAYERS).index(layer) + 1]
    plain_data = {"history", "options", "option_sets"} if "core" in below else set()
    assert used and used <= {"arguments", *below, *LAYERS[layer], *plain_data}


def test_no_two_classes_share_a_name():
    names = [node.name for path in (ROOT / "firedrake_kacanov").rglob("*.py")
             for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ClassDef)]
    assert len(names) == len(set(names))


def test_every_package_is_a_layer_and_every_class_says_what_it_is():
    assert {path.parent.name for path in (ROOT / "firedrake_kacanov").glob("*/__init__.py")} == set(LAYERS)
    assert not [node.name for path in (ROOT / "firedrake_kacanov").rglob("*.py")
                for node in ast.walk(ast.parse(path.read_text()))
                if isinstance(node, ast.ClassDef) and not ast.get_docstring(node)]
