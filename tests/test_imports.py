"""Imports point one way, as docs/architecture.md draws it."""

import ast
import functools

import pytest
from places import ROOT

SOURCES = sorted(path for name in ("occupancy", "agents") for path in (ROOT / name).rglob("*.py"))
FACADE = ROOT / "occupancy" / "__init__.py"  # lists the public names of every part
# Each part may import those before it.
PARTS = [
    "_base",
    "_graph",
    "planning",
    "projection",
    "rules",
    "environments",
    "adversaries",
    "experiment",
    "agents",
]


def part_of(module):
    package, inner, *_ = (*module.split("."), "")
    return package if package == "agents" else inner


@functools.cache
def statements(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]


def imports(path):
    for node in statements(path):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)
        else:
            assert node.level == 0, "imports are absolute"
            yield from ((node.module, alias.name) for alias in node.names)


EXPORTED_FROM = {name: module for module, name in imports(FACADE)}
PART_OF = {path: part_of(".".join(path.relative_to(ROOT).parts)) for path in SOURCES}


def own_imports(part):
    for path in (path for path in SOURCES if PART_OF[path] == part):
        for module, name in imports(path):
            if module == "occupancy":
                module = EXPORTED_FROM.get(name, f"occupancy.{name}")
            yield path, module


def test_every_module_lies_in_a_part():
    assert {PART_OF[path] for path in SOURCES if path != FACADE} == set(PARTS)


@pytest.mark.parametrize("part", PARTS)
def test_each_part_imports_only_those_before_it(part):
    for path, module in own_imports(part):
        if module.partition(".")[0] in ("occupancy", "agents"):
            assert PARTS.index(part_of(module)) <= PARTS.index(part), f"{path} imports {module}"


def test_compiled_code_knows_no_torch_and_torch_forms_no_compiled_code():
    for path in SOURCES:
        modules = [f"{module}.{name}" for module, name in imports(path)]
        if any(module.endswith(("jit.step", "jit.inlined", "entry_point")) for module in modules):
            assert not any(module.startswith("torch.") for module in modules), path
        if path.stem.endswith("_torch"):
            assert not any("_jit" in module or "numba" in module for module in modules), path


def test_agents_know_no_device_and_no_compiled_code():
    for path, module in own_imports("agents"):
        assert "is_cpu" not in path.read_text(encoding="utf-8"), path
        assert not module.endswith("jit") and module.partition(".")[0] != "numba", path
