"""The tutorials open as notebooks, use public names alone, run, and draw."""

import ast
import os
import subprocess
import sys

import jupytext
import pytest

import tbmimo
from support.tools import ROOT

TUTORIALS = sorted((ROOT / "examples" / "tutorials").glob("*.py"))


@pytest.mark.parametrize(
    "path", [*TUTORIALS, ROOT / "examples" / "closed_loop.py"], ids=lambda path: path.stem
)
def test_only_public_names_are_used(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert {name for name in modules if name.startswith("tbmimo")} == {"tbmimo"}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    assert {node.attr for node in attributes if ast.unparse(node.value) == "tbmimo"} <= set(tbmimo.__all__)
    assert not {node.attr for node in attributes} & {"config", "geometry", "header", "radio", "sector"}


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_it_is_a_notebook_whose_cells_run_and_draw(path, tmp_path):
    cells = jupytext.read(path).cells
    assert cells[0].source.startswith("# ")
    assert sum(cell.cell_type == "markdown" for cell in cells) >= 5
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    environment = os.environ | {"MPLBACKEND": "agg"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    assert len(list(tmp_path.glob("*.png"))) >= 3
