"""The tree of the source: imports point down, folders stay small, and file names differ."""

import ast
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import control_mor_ext as mor

PACKAGE = Path(mor.__file__).parent
FILES = list(PACKAGE.rglob("*.py"))
# For each folder, what it holds from the bottom up. "*" stands for its files that are not named.
ORDER = {
    "": "errors,limits,pickling,progress numerics realization models analysis reduction,examples "
    "design files,plots,demo extension *",
    "numerics": "linalg equations,functions inequalities,optimisation,simulation,identification",
    "realization": "base structures standard frequency rational poles hidden large transform",
    "models": "input symbolic support *",
    "analysis": "guard frequency time *",
    "reduction": "framework balanced measured sampled structures delay moments choice optimal "
    "exact *",
    "files": "formats recognition *",
}


def imported_modules(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def level(folder, name):
    layers = [layer.split(",") for layer in ORDER.get(folder, "*").split()]
    named = name if any(name in layer for layer in layers) else "*"
    return next(i for i, layer in enumerate(layers) if named in layer)


def test_imports_point_down():
    upward = []
    for path in FILES:
        own = path.relative_to(PACKAGE).with_suffix("").parts
        for top, *other in imported_modules(path):
            assert own[0] == "numerics" or top not in ("slycot", "cvxpy"), path.name
            fork = next(
                (i for i, pair in enumerate(zip(own, other, strict=False)) if pair[0] != pair[1]),
                None,
            )
            if top == PACKAGE.name and fork is not None:
                folder = "/".join(own[:fork])
                if level(folder, other[fork]) > level(folder, own[fork]):
                    upward.append(f"{'/'.join(own)} imports {'/'.join(other)}")
    assert upward == []


def test_each_folder_is_small_has_an_order_and_says_what_it_holds():
    for folder, count in Counter(path.parent for path in FILES).items():
        assert count <= 13, folder
        assert len(folder.relative_to(PACKAGE).parts) <= 2
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8")))
        if folder != PACKAGE:
            order = ORDER["/".join(folder.relative_to(PACKAGE).parts[:-1])]
            assert folder.name in order.replace(",", " ").split()


def test_different_jobs_have_different_file_names():
    counts = Counter(path.name for path in FILES)
    assert [name for name, count in counts.items() if count > 1] == ["__init__.py"]
