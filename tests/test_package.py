"""The package's imports and its wheel."""

import ast
import graphlib
import shutil
import zipfile
from functools import cache
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

from tests.helpers import ROOT, TINY, python

#: A package may import from those on lower levels.
FRAMEWORK = ["flow", "tasks", "models", "step checkpoints", "scoring data", "training sampling", "reports"]
ORDER = [*FRAMEWORK, "pretrained", "tables", "cli"]
LEVELS = {name: level for level, names in enumerate(ORDER) for name in names.split()}
#: These converters need the run's own table, so they lie on the tables' level, and only the tables call them.
TABLE_CONVERTERS = {f"mtl_mwgrad.checkpoints.formats.{name}" for name in ("old_splits", "format_2_inputs")}
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "mtl_mwgrad").rglob("*.py"))
}


@cache
def tree(module):
    return ast.parse(PATHS[module].read_text(encoding="utf-8"))


def imported_names(node, package):
    """The dotted names that `node` imports, in functions and under TYPE_CHECKING too."""
    for statement in ast.walk(node):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            origin = resolve_name("." * statement.level + (statement.module or ""), package)
            yield from (f"{origin}.{alias.name}" for alias in statement.names)


def module_of(name):
    """This package's module that holds `name`, or the top-level name of another library."""
    package = import_module("mtl_mwgrad")
    if name.removeprefix("mtl_mwgrad.") in package.__all__:
        return getattr(package, name.removeprefix("mtl_mwgrad.")).__module__
    return name if name in PATHS or "." not in name else module_of(name.rpartition(".")[0])


@cache
def imports(module):
    package = module if PATHS[module].name == "__init__.py" else module.rpartition(".")[0]
    return {module_of(name) for name in imported_names(tree(module), package)} - {module}


def reached_from(modules):
    """All that importing `modules` may run, including the `__init__` of each one's packages."""
    reached, waiting = set(), list(modules)
    while waiting:
        if (module := waiting.pop()) not in reached:
            reached.add(module)
            waiting += [*imports(module), module.rpartition(".")[0]] if module in PATHS else []
    return reached


def test_packages_import_one_way():
    assert {module.split(".")[1] for module in PATHS if module.count(".") > 1} == set(LEVELS)
    edges = {(module, other) for module in PATHS for other in imports(module) if other in PATHS}
    assert ("mtl_mwgrad.training.module", "mtl_mwgrad.flow.flow") in edges

    def points_up(*modules):
        first, second = ("tables" if module in TABLE_CONVERTERS else f"{module}.".split(".")[1] for module in modules)
        return first != second and {first, second} <= set(LEVELS) and LEVELS[second] >= LEVELS[first]

    assert [edge for edge in edges if points_up(*edge)] == []


def test_the_framework_runs_without_the_layers_on_top():
    """The imports that are made by name at run time count too."""
    script = """
import sys
import tests.helpers as helpers
model, trainer = helpers.tiny_model(), helpers.quiet_trainer()
trainer.fit(model, helpers.loader(*helpers.tiny_data()))
helpers.mw.load(helpers.saved(trainer), trust=True).predict(helpers.tiny_data()[0])
print([name for name in sys.modules if name.startswith(("mtl_mwgrad.tables", "mtl_mwgrad.pretrained"))])"""
    on_top = python("-c", script).stdout.splitlines()[-1]
    assert on_top == "[]"


def test_the_train_command_imports_no_tables():
    ours = ("mtl_mwgrad.cli.runs", "mtl_mwgrad.cli.settings", "mtl_mwgrad.cli.commands.train")
    reached = reached_from(module for module in PATHS if module.startswith(ours))
    assert "mtl_mwgrad.cli.runs.grid_inputs" in reached
    assert [module for module in reached if module.startswith("mtl_mwgrad.tables")] == []


def test_modules_import_in_no_circle():
    graphlib.TopologicalSorter({module: imports(module) for module in PATHS}).prepare()  # raises, naming the circle


@pytest.mark.parametrize("package", ["flow", "sampling", "tasks", "models", "step", "scoring"])
def test_it_imports_no_lightning_directly_or_through_others(package):
    reached = reached_from(module for module in PATHS if module.startswith(f"mtl_mwgrad.{package}."))
    assert "torch" in reached
    assert not reached & {"lightning", "pytorch_lightning", "lightning_fabric"}


def test_the_wheel_trains_from_any_folder_without_the_extras(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    (wheel,) = Path().glob("*.whl")
    assert {name.split("/")[0] for name in zipfile.ZipFile(wheel).namelist() if "dist-info" not in name} == {
        "mtl_mwgrad"
    }
    shutil.unpack_archive(wheel, "site", "zip")
    extras = ["pandas", "pyarrow", "openpyxl", "torchjd", "matplotlib", "sklearn", "transformers", "timm", "peft"]
    # torchmetrics goes by what is installed, so it is imported before they are hidden.
    script = f"import sys, torchmetrics; sys.modules.update(dict.fromkeys({extras}))\n"
    script += "from mtl_mwgrad.cli.main import main; main()"
    done = python("-c", script, "train", *TINY, env={"PYTHONPATH": str(tmp_path / "site")})
    assert str(tmp_path / "site" / "mtl_mwgrad" / "datasets" / "sample") in done.stdout
    assert done.stderr == ""  # nor does any import warn
    assert Path("runs/quickstart/version_0/metrics.json").exists()
