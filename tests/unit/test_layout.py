"""The layers of docs/architecture.md."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import xglm

ROOT = Path(xglm.__file__).parent
# From the bottom up. Those in one row do not import each other.
LAYERS = [
    ["_errors", "_status", "_turns"],
    ["_progress", "_storage"],
    ["_families", "_linalg"],
    ["_design"],
    ["_problem"],
    ["_irls"],
    ["_inputs"],
    ["_execution"],
    ["_inference"],
    ["_genomics", "_presentation"],
    ["_api"],
    ["_formulas"],
    ["_fit_path", "_loading"],
    ["__init__"],
    ["nag", "sklearn", "conformance"],
]
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names}
MODULES = {".".join(p.relative_to(ROOT.parent).with_suffix("").parts): p for p in ROOT.rglob("*.py")}


def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imports(path):
    """Every module that a file imports, inside functions too."""
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in MODULES else node.module


def own_imports(path):
    names = {name for name in imports(path) if name.split(".")[0] == "xglm"}
    return {name if name in MODULES else f"{name}.__init__" for name in names}


def test_imports_run_down_the_layers():
    for module, path in MODULES.items():
        layer = module.split(".")[1]
        for name in own_imports(path):
            other = name.split(".")[1]
            assert other == layer or HEIGHTS[other] < HEIGHTS[layer], (module, name)


def test_there_is_no_circle_within_a_layer():
    order = TopologicalSorter({module: own_imports(path) for module, path in MODULES.items()}).static_order()
    assert set(order) == set(MODULES)


def test_no_folder_reaches_into_the_private_parts_of_another():
    def own(path):
        for node in nodes(path):
            if isinstance(node, ast.FunctionDef):
                yield node.name
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                yield node.id if isinstance(node, ast.Name) else node.attr

    defined = {
        layer: {"_replace", "_asdict", "_fields", "_getframe", "_meta"} for layer in HEIGHTS
    }  # Of Python and Dask.
    for module, path in MODULES.items():
        defined[module.split(".")[1]].update(own(path))
    for module, path in MODULES.items():
        used = {node.attr for node in nodes(path) if isinstance(node, ast.Attribute)}
        private = {name for name in used if name.startswith("_") and not name.startswith("__")}
        assert private <= defined[module.split(".")[1]], module


def test_xglm_imports_no_array_library_and_the_backends_no_xglm():
    for path in MODULES.values():
        assert not {name.split(".")[0] for name in imports(path)} & {"jax", "cupy", "torch", "llvmlite"}, path
    for path in (ROOT.parent / "backends").rglob("*.py"):
        assert "xglm" not in {name.split(".")[0] for name in imports(path)}, path


def test_the_backends_have_no_circle():
    folder = ROOT.parent / "backends"
    modules = {".".join(p.relative_to(folder).with_suffix("").parts): p for p in folder.rglob("*.py")}

    def used(path):
        for node in nodes(path):
            if isinstance(node, ast.ImportFrom):
                yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))

    graph = {name: set(used(path)) & modules.keys() for name, path in modules.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(modules)


def test_only_the_convergence_check_makes_a_status():
    """Elsewhere in the core, a flag may only be tested: by `flagged`, or in a comparison or a mask."""
    for module, path in MODULES.items():
        if module.split(".")[1] not in ("_irls", "_execution", "_problem") or module.endswith(".convergence"):
            continue
        tree, tested = nodes(path), set()
        for node in tree:
            masks = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd)
            if masks or isinstance(node, ast.Compare) or getattr(getattr(node, "func", None), "id", "") == "flagged":
                tested.update(ast.walk(node))
        assert all(node in tested for node in tree if isinstance(node, ast.Name) and node.id == "Status"), module
