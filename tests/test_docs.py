"""The manual runs, and says what the code does."""

import dataclasses
import re

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT, python, since_2026_10

from firedrake_kacanov import laws, option_sets
from firedrake_kacanov.options import Options, as_text

PAGES = [ROOT / "README.md", *sorted(page for page in (ROOT / "docs").glob("*.md") if page.stem != "index")]
TUTORIAL = ROOT / "docs" / "tutorial.md"


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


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
    assert names["assemble"](names["F"], bcs=names["bcs"]).dat.norm < 1e-7


@pytest.mark.parametrize("ranks", [1, 2])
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
    for name, law in vars(laws).items():
        if getattr(law, "__module__", None) == laws.__name__:
            assert f"`{name}(" in (ROOT / "docs" / "laws.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
