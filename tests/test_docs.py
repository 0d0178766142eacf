"""The manual runs, and says what the code does."""

import dataclasses
import re
from types import SimpleNamespace

import firedrake as fd
import matplotlib.pyplot as plt
import pytest
from helpers import ROOT, python, since_2026_10

from firedrake_kacanov import laws, option_sets
from firedrake_kacanov.options import Options, as_text

PAGES = [ROOT / "README.md", *sorted(page for page in (ROOT / "docs").glob("*.md") if page.stem != "index")]
TUTORIAL = ROOT / "docs" / "tutorial.md"


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def solves_the_readmes_problem(names):
    assert fd.assemble(names.F, bcs=names.bcs).dat.norm < 1e-7


def solves_it_on_a_refined_mesh(names):
    problem = names.result.problem
    assert names.V.dim() < names.solution.function_space().dim() <= 3000 and problem.u is names.solution
    assert fd.assemble(problem.F, bcs=problem.bcs).dat.norm < 1e-7
    assert names.result.estimate[-1] < names.eta.dat.norm


def finds_the_fold_of_bratus_problem(names):
    # On the unit square the fold is at a load of 6.808, where the solution's maximum is 1.39.
    (finding,) = names.findings
    assert finding.kind == "overload" and "0.68" in finding.message
    assert 0.5 < names.last_solution.dat.data_ro.max() < 1.39 * 1.25


def passes_that_fold(names):
    assert names.fold.parameter == pytest.approx(6.808, rel=3e-3) and fd.norm(names.cool) < fd.norm(names.hot)


def differentiates_the_end_of_a_sweep(names):
    # For p = 6, the solution is proportional to the fifth root of the load.
    assert names.gradient.dat.data_ro.sum() == pytest.approx(fd.assemble(names.w * fd.dx) / (5 * 1.5), rel=1e-5)


CHECKS = {"adaptivity": solves_it_on_a_refined_mesh, "troubleshooting": finds_the_fold_of_bratus_problem,
          "continuation": passes_that_fold, "recipes": differentiates_the_end_of_a_sweep}


@pytest.mark.parametrize("page", [
    pytest.param(page, id=page.name, marks=[since_2026_10("local refinement")] * (page.stem == "adaptivity"))
    for page in PAGES if snippets(page) and page != TUTORIAL
])
def test_snippets_run_and_solve_their_problem(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    # Every page continues from the README's problem.
    for code in snippets(PAGES[0])[:1] + snippets(page):
        exec(code, names)
    plt.close("all")
    CHECKS.get(page.stem, solves_the_readmes_problem)(SimpleNamespace(**names))


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_tutorial_is_a_script_that_does_what_it_says(tmp_path, ranks):
    # A Newton step from the answer does not move it.
    check = """
found = u.copy(deepcopy=True)
solve(F == 0, u, bcs, solver_parameters={"snes_max_it": 1, "snes_convergence_test": "skip"})
assert errornorm(u, found) < 1e-7 * norm(u)
"""
    (tmp_path / "valley.py").write_text("\n".join([*snippets(TUTORIAL), check]))
    output = python("valley.py", ranks=ranks, cwd=tmp_path).stdout
    assert "DIVERGED_F" in output and "frozen: " in output and "66177 unknowns" in output
    assert ranks == 2 or ((tmp_path / "valley.png").exists() and "17.8 m a year" in output)


def test_the_options_page_matches_the_code():
    page = (ROOT / "docs" / "options.md").read_text()
    rows = re.findall(r"^\| `snes_kacanov_(\w+)` \| (.*?) \| (.*?) \|", page, flags=re.MULTILINE)
    documented = {name: (accepts.replace("`", ""), default.replace("`", "")) for name, accepts, default in rows}
    assert documented == {
        option.name: (option.metadata["accepts"], as_text(option.default))
        for option in dataclasses.fields(Options)
    }


def test_every_option_set_and_law_is_listed():
    for name in filter(lambda name: name.isupper() and name[0] != "_", vars(option_sets)):
        assert f"`{name}`" in (ROOT / "docs" / "large-runs.md").read_text()
    for name in laws.__all__:
        assert f"`{name}(" in (ROOT / "docs" / "laws.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
