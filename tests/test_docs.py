"""The manual runs, and says what the code does."""

import dataclasses
import re

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

from firedrake_kacanov import laws, option_sets
from firedrake_kacanov.snes.options import Options, as_text

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets_run_and_solve_their_problem(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    # Every page continues from the README's problem.
    for code in snippets(PAGES[0])[:1] + snippets(page):
        exec(code, names)
    plt.close("all")
    assert names["assemble"](names["F"], bcs=names["bcs"]).dat.norm < 1e-7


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
