"""Everything in the manual runs, and the package keeps its layout."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_mor_ext as mor
from control_mor_ext.__main__ import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = {
    **{name: getattr(mor, name) for name in mor.__all__ if name != "examples"},
    **{f"examples.{name}": getattr(mor.examples, name) for name in mor.examples.__all__},
    **{name: getattr(mor.DelayStateSpace, name) for name in ("to_ss", "sample")},
}


@pytest.fixture(autouse=True)
def _quiet_workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: None)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_snippets_run(page):
    namespace = {}
    for block in blocks(page, "python"):
        exec(block, namespace)
    assert namespace["mor"] is mor
    for line in "".join(blocks(page, "console")).splitlines():
        assert main(line.removeprefix("$ control-mor").split()) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "script", sorted((ROOT / "docs/examples").glob("*.py")), ids=lambda s: s.name
)
def test_examples_draw_labelled_figures(script):
    results = runpy.run_path(str(script))
    assert plt.get_fignums()
    assert all(axes.get_ylabel() and axes.lines for axes in plt.gcf().axes)
    if script.stem == "walkthrough":
        assert (results["small"].nstates, results["product"] < 1) == (3, True)
        assert mor.is_stable(results["loops"][0])


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_name_their_arguments_and_their_examples_run(name):
    text = inspect.getdoc(PUBLIC[name])
    if inspect.isfunction(PUBLIC[name]) and name != "sample":
        for argument in set(inspect.signature(PUBLIC[name]).parameters) - {"self"}:
            assert re.search(rf"\b{argument}\b", text.partition("Parameters")[2]), argument
    names = {"ct": ct, "np": np, "mor": mor}
    result = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    )
    assert (result.failed, result.attempted > 0) == (0, True)
