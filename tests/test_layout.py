"""Imports point one way, and the numerical core knows no file and no MPI."""

import ast
import configparser
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "hankel_plugin"

#: A part may import from its own layer and from those before it.
LAYERS = (
    {"_errors", "_version", "_limits", "_threads"},
    {"_data", "_arrays", "_kernels", "_poles", "_transforms", "_average"},
    {"_projection"},
    {"_statistics"},
    {"_diagnostics"},
    {"_result", "_denoise"},
    {"_dmft", "triqs", "_plot", "_writers"},
    {"_cli", "__main__", "__init__"},
)
#: The adapters branch off after the data, and only these parts may use them.
ADAPTER_USERS = {"_adapters", "_dmft", "triqs", "_writers", "_cli", "__init__"}
#: The only parts that may import each library.
LIBRARIES = {
    "h5py": {"_adapters", "_writers"},
    "mpi4py": {"_statistics", "triqs", "_cli"},
    "matplotlib": {"_plot"},
    "tqdm": {"_cli"},
    "argparse": {"_cli"},
    "pickle": set(),
}


def _nodes(node):
    """All but those that only a type checker sees."""
    yield node
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield from _nodes(child)


@cache
def _imports():
    return list(_found_imports())


def _found_imports():
    """File, the part that it belongs to, and the pieces of each name that it imports."""
    for path in sorted(PACKAGE.rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in _nodes(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                base = ""
                if isinstance(node, ast.ImportFrom):
                    base = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1])) + "."
                yield from ((path, parts[1], (base + alias.name).split(".")) for alias in node.names)


def _layer(part):
    """A public name, imported from the top of the package, is in the last layer."""
    return next((at for at, layer in enumerate(LAYERS) if part in layer), len(LAYERS) - 1)


def _allowed(part, target):
    if target == "_adapters":
        return part in ADAPTER_USERS
    return _layer(target) <= (1 if part == "_adapters" else _layer(part))


def test_every_part_has_a_layer():
    assert {part for _, part, _ in _imports()} <= set().union(*LAYERS, {"_adapters"})


def test_imports_point_one_way():
    ours = [(path, part, name[1]) for path, part, name in _imports() if name[0] == "hankel_plugin"]
    assert len(ours) > 100
    assert not {f"{path} imports {target}" for path, part, target in ours if not _allowed(part, target)}


@pytest.mark.parametrize("library", LIBRARIES)
def test_libraries_stay_at_the_edge(library):
    assert {part for _, part, name in _imports() if name[0] == library} <= LIBRARIES[library]


def test_only_its_own_extra_brings_the_mpich_wheel():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lists = {"default": setup["options"]["install_requires"], **setup["options.extras_require"]}
    assert [name for name, requirements in lists.items() if "mpich" in requirements] == ["mpich"]
