"""The package's shape: which way imports run, and the paths that releases have promised."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest
from torch import nn

import laplace_nn

ROOT = Path(laplace_nn.__file__).parent
LEVELS = [
    {"integrations"},
    {"ops"},
    {"core", "storage"},
    {"layers", "streams"},
    {"video", "events", "hf"},
    {"experiments"},
    {"cli"},
]
LEVEL = {name: level for level, names in enumerate(LEVELS) for name in names}
FILES = {
    ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in ROOT.rglob("*.py")
}
RELEASED = {
    "layers.associative_memory": "AssociativeMemory",
    "layers.edge_bump_attractor": "EdgeBumpAttractor",
    "layers.episodic_block": "EpisodicBlock",
    "layers.episodic_timeline": "EpisodicTimeline",
    "layers.inverse_laplace": "InverseLaplace",
    "layers.laplace_encoder": "LaplaceEncoder",
    "layers.laplace_future": "LaplaceFuture",
    "layers.reservoir_memory": "ReservoirMemory",
    "layers.scale_invariant_block": "ScaleInvariantBlock",
    "layers.sealed_file": "MemoryFileError",
    "layers.self_terminating_scan": "SelfTerminatingScan",
    "layers.timeline_block": "TimelineBlock",
    "layers.timescales": "Timescales",
    "layers.working_memory": "WorkingMemory",
}


def imported_by(file):
    """Our modules that a file imports anywhere: in functions and for type checkers too."""
    found = set()
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in inner}
    return found & set(FILES)


IMPORTS = {name: imported_by(file) for name, file in FILES.items()}


def level(module):
    return LEVEL[f"{module}.layers".split(".")[1]]  # the root hands out the layers


def test_imports_run_one_way():
    upward = [(a, b) for a, others in IMPORTS.items() for b in others if level(b) > level(a)]
    assert not upward


def test_no_import_runs_in_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(FILES)


@pytest.mark.parametrize(("path", "name"), RELEASED.items())
def test_released_paths_still_import(path, name):
    assert getattr(import_module(f"laplace_nn.{path}"), name) is getattr(laplace_nn, name)


def test_layers_holds_only_public_modules_on_at_most_two_of_our_bases():
    public = [getattr(laplace_nn, name) for name in laplace_nn.__all__]
    layers = [kind for kind in public if isinstance(kind, type) and issubclass(kind, nn.Module)]
    files = {name for name in FILES if name.startswith("laplace_nn.layers.")}
    old_paths = {"laplace_nn.layers.sealed_file", "laplace_nn.layers.timescales"}
    assert sorted(files - old_paths) == sorted(kind.__module__ for kind in layers)
    for kind in layers:
        assert sum(base.__module__ in FILES for base in kind.__mro__[1:]) <= 2, kind


def test_only_integrations_leans_on_private_parts_of_torch():
    private = re.compile(
        r"\b(torch[\w.]*|Tensor|forward_ad|sys)\._[a-zA-Z]|_is_hf_|_dynamo_(?!comp)"
    )
    found = {name.split(".")[1] for name, file in FILES.items() if private.search(file.read_text())}
    assert found == {"integrations"}


def test_importing_is_light_and_changes_nothing_global():
    script = """
import sys, laplace_nn
assert "torch" not in sys.modules
assert laplace_nn.streams.reset and "streams" in dir(laplace_nn)
from torch.nn.modules.module import _global_module_registration_hooks as hooks
from laplace_nn import *
heavy = {"av", "hydra", "lightning", "matplotlib", "open_clip", "scipy", "torchvision"}
assert not hooks and not {"transformers", *heavy} & set(sys.modules)
WorkingMemory(Timescales(5, 50, 3)), InverseLaplace(Timescales(5, 50, 3))
assert len(hooks) == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT.parent)
