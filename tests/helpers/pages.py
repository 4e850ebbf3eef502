"""Run the code that the manual's pages show."""

import ast
import re
from pathlib import Path
from types import SimpleNamespace

ROOT = Path(__file__).parents[2]
DEFINITIONS = (ast.Import, ast.ImportFrom, ast.FunctionDef, ast.ClassDef)


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def needs_nnx(code):
    return "nnx." in code


def run_examples(page, only=ast.stmt, is_wanted=lambda code: not needs_nnx(code)):
    """Run a page's examples, or only some kinds of their statements, and return their names."""
    names = {"__name__": "__main__"}
    for number, code in enumerate(examples(page), start=1):
        if not is_wanted(code):
            continue
        module = ast.parse(code)
        module.body = [statement for statement in module.body if isinstance(statement, only)]
        exec(compile(module, f"{page.name}, example {number}", "exec"), names)
    return SimpleNamespace(**names)
