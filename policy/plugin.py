"""Loads a plug-in: a researcher's own scheduler or allocator, given as `file.py:Class`.

The file may import from its folder, its package and the working directory. These go at the end of `sys.path`,
so that a stray file there cannot replace a module that the process needs.
"""

import re
import sys
import traceback
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any
from zlib import crc32

from tpmppo.errors import InputError

_OUR_FOLDER = Path(__file__).resolve().parents[1]
_OUR_PACKAGES = {"policy", "controller", "edge_node", "loadgen", "testbed"}
_USES_OUR_POLICY = re.compile(rb"\bpolicy(\.| import )load_scheduler\b")
_METHODS = {
    "scheduler": {"decide": "snapshot"},
    "allocator": {"uplink": "transfers", "downlink": "transfers"},
}

_added_paths: list[str] = []
_homes: dict[str, Path] = {}
"""The folder that holds each top-level module of the plug-ins loaded so far."""


def load_plugin(source: str, kind: str = "scheduler") -> Any:
    file, _, class_name = source.rpartition(":")
    if not file.endswith(".py") or not class_name:
        raise InputError(f"Name the {kind}'s class too, as in {source.rstrip(':')}:My{kind.title()}.")
    if not Path(file).is_file():
        raise InputError(f"There is no file {file}. Check the path in --{kind}.")
    try:
        with _imported(Path(file).resolve()) as module:
            plugin = getattr(module, class_name, lambda: None)()
    except (Exception, SystemExit) as error:
        raise InputError(f"Cannot load {source}: {describe_failure(error)}") from error
    for method, argument in _METHODS[kind].items():
        if not callable(getattr(plugin, method, None)):
            raise InputError(f"{file} needs a class {class_name} with a method {method}(self, {argument}).")
    return plugin


def describe_failure(error: BaseException) -> str:
    """An exception in one line, with the file and line in the researcher's code where it arose."""
    if isinstance(error, SyntaxError) and error.filename and Path(error.filename).is_file():
        return f"{type(error).__name__}: {error.msg} ({error.filename}, line {error.lineno})"
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        home = _homes.get(frame.f_globals.get("__name__", "").partition(".")[0])
        if home in Path(frame.f_code.co_filename).parents:
            place = f" ({frame.f_code.co_filename}, line {line})"
    return f"{type(error).__name__}: {error}{place}"


@contextmanager
def _imported(path: Path) -> Iterator[ModuleType]:
    """Run the file as a module of its folder's package, so that relative imports work too."""
    top = path.parent
    while _is_package(top) and _is_package(top.parent):
        top = top.parent
    cwd = Path.cwd()
    homes = _add_to_path([path.parent, *[top.parent] * _is_package(top), *[cwd] * (cwd in path.parents)], top)
    # `policy` stays ours if it is the plug-in's own file name, or if the plug-in calls its `load_scheduler`.
    ours = {path.stem, "policy"} if _USES_OUR_POLICY.search(path.read_bytes()) else {path.stem}
    with _preferring({name: homes[name] for name in homes.keys() & _OUR_PACKAGES - ours}):
        package = ".".join([_import_package(top, path), *path.parent.relative_to(top).parts])
        import_module(package)
        yield _run(f"{package}.{path.stem.replace('.', '_')}", path)


def _add_to_path(folders: list[Path], top: Path) -> dict[str, Path]:
    """Make these folders importable, ahead of earlier plug-ins'. Returns each of their modules' folder."""
    new = [folder for folder in map(str, folders) if folder in _added_paths or folder not in sys.path]
    _added_paths[:] = dict.fromkeys(new + _added_paths)
    sys.path[:] = [entry for entry in sys.path if entry not in _added_paths] + _added_paths
    homes: dict[str, Path] = {}
    for folder in reversed(folders):
        if folder != _OUR_FOLDER:
            homes |= {file.parent.name: folder for file in folder.glob("*/*.py")}
            homes |= {file.stem: folder for file in folder.glob("*.py")}
    # Two plug-ins may each have a util.py. The later one must not get the earlier one's.
    wanted = {top.name: top.parent} | homes
    moved = (name for name, home in wanted.items() if name.isidentifier() and _homes.get(name, home) != home)
    _unload({name for name in moved if _homes[name] in _found_in(name)})
    _homes.update(homes)
    return wanted


@contextmanager
def _preferring(homes: Mapping[str, Path]) -> Iterator[None]:
    """Within the block, these names import from these folders, and not our packages of the same names."""
    hidden = {name: str(home) for name, home in homes.items() if home not in _found_in(name)}
    specs = {name: PathFinder.find_spec(name, [home]) for name, home in hidden.items()}
    finder, ours = SimpleNamespace(find_spec=lambda name, *_: specs.get(name)), _unload(hidden)
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        _unload(hidden)
        sys.modules.update(ours)


def _import_package(top: Path, plugin: Path) -> str:
    """Import a folder as a package, and return its name: the folder's own, unless that is taken."""
    name = top.name
    usable = name.isidentifier() and name not in _OUR_PACKAGES | sys.stdlib_module_names
    found = _found_in(name) if usable else set()
    if not usable or (found and top.parent not in found and name != plugin.stem):
        name = f"tpmppo_plugin_{crc32(bytes(top)):x}"
    _homes[name] = top.parent
    if top.parent in _found_in(name):
        import_module(name)
    elif _is_package(top):
        _run(name, top / "__init__.py")
    else:
        spec = ModuleSpec(name, None)
        spec.submodule_search_locations = [str(top)]
        sys.modules[name] = module_from_spec(spec)
    return name


def _run(name: str, file: Path) -> ModuleType:
    spec = spec_from_file_location(name, file)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _found_in(name: str) -> set[Path]:
    """The folders from which `import name` would take a top-level module. Empty if there is none."""
    spec = sys.modules[name].__spec__ if name in sys.modules else find_spec(name)
    places = (spec.submodule_search_locations or [spec.origin or ""]) if spec else []
    return {Path(place).resolve().parent for place in places}


def _unload(packages: Collection[str]) -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in packages}


def _is_package(folder: Path) -> bool:
    return (folder / "__init__.py").is_file() and folder != folder.parent
