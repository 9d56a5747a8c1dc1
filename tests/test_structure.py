"""Rules for the source that import-linter cannot hold."""

import ast
import graphlib

import grimp

from support import ROOT

SOURCES = {path: ast.parse(path.read_text("utf-8")) for path in (ROOT / "pyomo_stochplan").rglob("*.py")}
OF_OTHER_LIBRARIES = {"_asdict", "_replace", "_fields", "_make"}


def defined_in(tree):
    """The names that a module gives to attributes, methods, fields and keywords."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr
        elif isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.keyword):
            yield node.arg


def test_no_module_reads_the_private_attributes_of_another():
    found = []
    for path, tree in SOURCES.items():
        allowed = {*defined_in(tree), *OF_OTHER_LIBRARIES}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.startswith("__"):
                inherited = ast.unparse(node.value) in ("self", "cls", "super()")
                if node.attr not in allowed and not inherited:
                    found.append(f"{path.relative_to(ROOT)}:{node.lineno} {ast.unparse(node)}")
            elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("pyomo_stochplan."):
                found += [f"{path.relative_to(ROOT)} {name.name}" for name in node.names if name.name.startswith("_")]
    assert found == []


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("pyomo_stochplan", cache_dir=None)
    # `from_tables` and `to_tables` are methods of the class that their code is built on.
    for imported in graph.find_modules_directly_imported_by("pyomo_stochplan.problems.planning"):
        if imported.startswith("pyomo_stochplan.files.") or imported.endswith(".tables"):
            graph.remove_import(importer="pyomo_stochplan.problems.planning", imported=imported)
    # So is `orders` a method of the policies that its code runs.
    graph.remove_import(importer="pyomo_stochplan.results.ordering", imported="pyomo_stochplan.control.weekly.orders")
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_code_is_reached_by_plain_imports():
    """What registers itself on import is missing in a worker that never imports it, and no reader can find it."""
    hidden = {"singledispatch", "import_module", "find_spec", "pkgutil", "__import__"}
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if hidden & {getattr(node, field, None) for field in ("id", "attr", "name")}
    ]
    assert found == []


def test_no_tolerance_stands_as_a_bare_number():
    """Small numbers belong in `_tolerances.py`. The few that are no tolerances have names of their own."""
    kernels = {path: ast.parse(path.read_text("utf-8")) for path in (ROOT / "solvers").rglob("*.py")}
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path, tree in (SOURCES | kernels).items()
        for statement in tree.body
        if not isinstance(statement, ast.Assign)
        for node in ast.walk(statement)
        if isinstance(node, ast.Constant) and isinstance(node.value, float) and 0 < node.value < 1e-4
    ]
    assert found == []
