"""Imports and includes run one way through the layers that docs/architecture.md lists."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PYTHON_LAYERS = [
    *("_core", "_base", "_runtime", "_numerics", "_data", "_sources", "losses", "constraints"),
    *("_pictures", "_models", "_sketching", "methods", "_problem", "_solvers", "_compression"),
    *("_strategies", "_decompose", "_analysis", "_io", "datasets", "compat", "_cli"),
]
CPP_LAYERS = ["base", "random", "formats", "kernels", "ops", "bindings"]


def layer(parts):
    return PYTHON_LAYERS.index(parts[0])


def imports(path, folder):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = folder[: len(folder) + 1 - node.level]
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                yield (*base, *name.split("."))


def test_python_imports_run_one_way():
    package, edges = ROOT / "python" / "tensketch", []
    for path in set(package.rglob("*.py")) - set(package.glob("__*__.py")):
        folder = path.relative_to(package).parent.parts
        assert folder, f"{path.name} lies loose"
        edges += [(folder, path.name, target) for target in imports(path, folder)]
    assert len(edges) > 500
    assert [edge for edge in edges if layer(edge[2]) > layer(edge[0])] == []


def test_the_models_import_no_circle():
    """Imports within functions count too."""
    package, graph = ROOT / "python" / "tensketch", {}
    for path in (package / "_models").rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        graph[parts] = set(imports(path, parts[:-1]))
    assert len(graph) > 20
    graphlib.TopologicalSorter(graph).prepare()


def test_cpp_includes_run_one_way():
    edges = [
        (path.relative_to(ROOT).parts[1], path.name, target)
        for path in ROOT.glob("cpp/**/*.[ch]pp")
        for target in re.findall(r'#include ["<](\w+)/', path.read_text("utf-8"))
    ]
    assert {folder for folder, _, target in edges if target == "pybind11"} == {"bindings"}
    own = [edge for edge in edges if edge[2] in CPP_LAYERS]
    assert len(own) > 100
    assert [e for e in own if CPP_LAYERS.index(e[2]) > CPP_LAYERS.index(e[0])] == []


def own_names(module):
    """What the module's classes define: their members, and what their methods set on `self`."""
    for kind in (node for node in ast.walk(module) if isinstance(node, ast.ClassDef)):
        for member in kind.body:
            targets = getattr(member, "targets", [getattr(member, "target", member)])
            yield from (getattr(target, "id", getattr(target, "name", "")) for target in targets)
        for node in ast.walk(kind):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                yield node.attr * (ast.unparse(node.value) == "self")


def test_only_its_own_module_touches_an_objects_private_attributes():
    others = {"_asdict", "_replace", "_make", "_fields", "_getframe", "_SubParsersAction"}
    others |= {"_indices", "_values"}  # as PyTorch names the entries of a tensor with repeats
    reaches = []
    for path in (ROOT / "python" / "tensketch").rglob("*.py"):
        module = ast.parse(path.read_text("utf-8"))
        allowed = others | set(own_names(module))
        reaches += [
            f"{path.parent.name}/{path.name}:{node.lineno} {ast.unparse(node)}"
            for node in ast.walk(module)
            if isinstance(node, ast.Attribute)
            and re.fullmatch("_[^_].*", node.attr)
            and node.attr not in allowed
            and ast.unparse(node.value) not in ("self", "cls", "super()")
        ]
    assert not reaches, "\n".join(sorted(reaches))
