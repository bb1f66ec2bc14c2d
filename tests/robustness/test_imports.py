"""The package imports only what it declares."""

import ast
import re
import sys
from pathlib import Path

import gpytorch_loo as gloo


def test_each_package_that_is_imported_at_the_top_of_a_module_is_declared():
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8")
    required = project.split("\ndependencies = [")[1].split("]")[0]
    declared = {name.removesuffix("-ppl") for name in re.findall(r'"([\w-]+)', required)}
    imported = set()
    for path in Path(gloo.__file__).parent.rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8"), feature_version=(3, 10)).body:
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    assert imported - set(sys.stdlib_module_names) - {"gpytorch_loo"} <= declared
