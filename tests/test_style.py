"""The rules of the source that no linter holds."""

import ast
from pathlib import Path

import xrbk

ROOT = Path(xrbk.__file__).parent
TREES = {path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}


def test_one_statement_assigns_one_thing():
    packed = [
        f"{path}:{node.lineno}"
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
    ]
    assert not packed


def test_every_module_class_and_function_says_what_it_is():
    silent = [
        f"{path}: {getattr(node, 'name', '')}"
        for path, tree in TREES.items()
        for node in (tree, *tree.body)
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        and not ast.get_docstring(node)
    ]
    assert not silent
