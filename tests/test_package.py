import ast
import shutil
import zipfile
from pathlib import Path

from tests.helpers import ROOT, TINY, python

#: A package may import from those on lower levels.
ORDER = ["flow", "tasks", "models", "step checkpoints", "scoring data", "training sampling", "recipes reports", "cli"]
LEVELS = {name: level for level, names in enumerate(ORDER) for name in names.split()}


def test_imports_point_one_way():
    edges = {
        (path.relative_to(ROOT).parts[1], node.module.split(".")[1])
        for path in (ROOT / "mtl_mwgrad").glob("*/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("mtl_mwgrad.")
    }
    assert ("training", "flow") in edges
    assert not [(a, b) for a, b in edges if a != b and b in LEVELS and LEVELS[b] >= LEVELS[a]]


def test_the_wheel_trains_from_any_folder_without_the_extras(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    (wheel,) = Path().glob("*.whl")
    assert {name.split("/")[0] for name in zipfile.ZipFile(wheel).namelist() if "dist-info" not in name} == {
        "mtl_mwgrad"
    }
    shutil.unpack_archive(wheel, "site", "zip")
    script = "import sys; sys.modules.update(pandas=None, pyarrow=None, torchjd=None)\n"
    script += "from mtl_mwgrad.cli.main import main; main()"
    done = python("-c", script, "train", *TINY, env={"PYTHONPATH": str(tmp_path / "site")})
    assert str(tmp_path / "site" / "mtl_mwgrad" / "datasets" / "sample") in done.stdout
    assert Path("runs/quickstart/version_0/metrics.json").exists()
