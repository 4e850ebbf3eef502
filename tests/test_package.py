"""The package as a whole."""

import ast
import graphlib
from pathlib import Path

from cases import finish, start_python

import spsa_jax as sj

PACKAGE = Path(sj.__file__).parent
# A part may import only from itself and from lower layers.
ORDER = """_trees, _user, _tracing, _xla, _core, _paper _evaluators, _methods theory _storage,
    _drivers plots, __init__, _cli"""
LAYERS = {
    name: i for i, names in enumerate([*ORDER.split(","), "__main__"]) for name in names.split()
}
FILES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def imports(path):
    """Yield the package's modules that a file imports when it is loaded."""
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("spsa_jax"):
            parent = tuple(node.module.split(".")[1:])
            for alias in node.names:
                yield (
                    (*parent, alias.name)
                    if not parent or (*parent, alias.name) in FILES
                    else parent
                )


def test_imports_point_one_way():
    graph = {module: set(imports(path)) for module, path in FILES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(FILES)
    for module, sources in graph.items():
        for source in sources:
            assert source[0] == module[0] or LAYERS[source[0]] < LAYERS[module[0]], (module, source)


def test_a_driver_knows_no_method_but_the_defaults():
    known = {
        alias.name
        for module, path in FILES.items()
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if module[0] == "_drivers" and isinstance(node, ast.ImportFrom)
        for alias in node.names
        if node.module.startswith(("spsa_jax._methods", "spsa_jax._paper"))
    }
    constructors = {"auto", "calibrated", "descent", "estimation", "limited_descent"}
    assert known == {*constructors, "default_estimator", "Estimator"}


def test_only_xla_knows_the_compiler():
    words = ("optimization_barrier", "__version_info__", "xla_cpu")
    found = {part[0] for part, path in FILES.items() for w in words if w in path.read_text("utf-8")}
    assert found == {"_xla"}


def test_importing_changes_nothing_and_starts_nothing():
    # Setting the number of devices fails once a backend has started, as would jax.distributed.
    code = """
import os, sys, jax, optax
before = dict(jax.config.values), dict(os.environ)
import spsa_jax
print(before == (dict(jax.config.values), dict(os.environ)), "matplotlib" in sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count())
"""
    assert finish(start_python(code, JAX_PLATFORMS="cpu")).split() == ["True", "False", "3"]
