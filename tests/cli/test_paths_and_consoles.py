import io
import sys
from pathlib import Path

import pytest

from mtl_mwgrad.cli.main import COMMANDS
from tests.helpers import FIXTURES, ROOT, TINY, mwgrad

TABLE = FIXTURES / "format_1" / "table"
MODEL = ["--ckpt_path", TABLE / "checkpoints" / "last.ckpt"]


@pytest.mark.parametrize(
    "command",
    [
        ["train", *TINY, "--trainer.default_root_dir"],
        ["train", "--ckpt_path", "last", "--trainer.default_root_dir"],
        ["train", *TINY, "--data.root"],
        ["evaluate", *MODEL, "--output"],
        ["evaluate", *MODEL, "--plots"],
        ["evaluate", *MODEL, "--data.path"],
        ["predict", *MODEL, TABLE / "plants.csv", "--output"],
        ["export", *MODEL, "--output"],
        ["compare", "--config", ROOT / "results" / "paper" / "grid.yaml", "--output"],
        ["compare", "--config", ROOT / "results" / "paper" / "grid.yaml", "--runs"],
        ["sample", "--output"],
    ],
    ids=lambda command: command[0] + command[-1],
)
def test_a_url_is_refused(command, capsys):
    with pytest.raises(SystemExit, match="1"):
        mwgrad(*command, "memory://bucket/x.json")
    message = capsys.readouterr().err
    assert message.startswith("error: memory://bucket/x.json")
    assert "is a URL" in message
    assert not list(Path().glob("memory*"))


@pytest.fixture
def ascii_console(monkeypatch):
    """Call it within the test: pytest puts its own stream back after the fixtures."""

    def install():
        console = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
        monkeypatch.setattr(sys, "stdout", console)
        return console.buffer

    return install


@pytest.mark.parametrize("command", COMMANDS)
def test_help_prints_in_ascii(command, ascii_console):
    printed = ascii_console()
    with pytest.raises(SystemExit, match="0"):
        mwgrad(command, "--help")
    assert printed.getvalue().startswith(f"usage: mwgrad {command}".encode())


def test_a_table_prints_in_ascii(ascii_console):
    printed = ascii_console()
    mwgrad("evaluate", *MODEL, "--data.path", TABLE / "plants.csv", "--output", "é.json")
    assert b"R2" in printed.getvalue()
    assert rb"Wrote \xe9.json" in printed.getvalue()
