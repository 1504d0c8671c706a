"""A user's name stays text, wherever it is written."""

import io
import zipfile
from html import escape
from pathlib import PureWindowsPath
from urllib.parse import unquote

import numpy as np
import pytest
from markdown_it import MarkdownIt  # rich brings it

import mtl_mwgrad as mw
from mtl_mwgrad.reports import comparison, comparison_plot, predictions


def comparison_of(name):
    """The name is the data set's, the method's and a task's, and that task loses by sharing."""
    run = {"dataset": name, "method": name, "tasks": {name: {"rmse": 2.0}}, "alone": {name: {"rmse": 1.0}}}
    return comparison.to_markdown(comparison.summarise([run]), "1 run")


@pytest.mark.parametrize(
    "name",
    [
        *("<img src=x>", "a*b*c", "__init__", "_a_", "a|b", r"a\|b", "end\\", "`code`", "[a](b)", "![a](b)", "~~a~~"),
        *("&amp;", "&#35;", "# a", "- a", "+ a", "1. a", "2) a", "> a", "two\nlines", "a\r", "    a ", "$a$ $b$"),
    ],
)
def test_markdown_shows_a_name_as_it_was_written(name):
    render = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render
    assert render(comparison_of(name)) == render(comparison_of("NAME")).replace("NAME", escape(name))


@pytest.mark.parametrize("name", ["top_left", "blob_0.01", "mass (g)", "R&D", "größe_cm", "T-shirt/top"])
def test_markdown_leaves_an_ordinary_name_alone(name):
    assert comparison_of(name) == comparison_of("NAME").replace("NAME", name)


def npz(tasks, kept):
    answers = {name: {"prediction": np.arange(2)} for name in tasks}
    output = predictions.Output(dict.fromkeys(kept, "ab"), answers, dict.fromkeys(tasks, mw.Classification(2)))
    archive = io.BytesIO()
    predictions.write_npz([output], archive)
    archive.seek(0)
    return archive


@pytest.mark.parametrize("name", ["..", "../y", "a/../../y", r"..\y", "/y", r"\y", "C:y", r"C:\y", "a\0b"])
def test_no_member_of_an_npz_leads_out_of_its_folder(name):
    archive = npz([name], [name])
    for member in map(PureWindowsPath, zipfile.ZipFile(archive).namelist()):
        assert not member.anchor
        assert ".." not in member.parts
    assert [unquote(key) for key in np.load(archive)] == [name, f"{name}/prediction", f"{name}/classes"]


def test_an_npz_keeps_ordinary_names():
    names = ["file", "allow_pickle", "km/h", "50% a..b", "größe"]
    of_tasks = [f"{name}/{key}" for name in names for key in ("prediction", "classes")]
    assert list(np.load(npz(names, names))) == names + of_tasks


@pytest.mark.parametrize(("tasks", "kept"), [(["y"], ["y/prediction"]), (["/y", "%2Fy"], []), ([], ["a", "a.npy"])])
def test_an_npz_refuses_two_arrays_of_one_name(tasks, kept):
    with pytest.raises(ValueError, match="Two arrays would be named"):
        npz(tasks, kept)


def test_a_plot_shows_names_that_matplotlib_would_hide_or_typeset(monkeypatch):
    names = ["_hidden", r"$\nothing$"]
    run = {"dataset": names[1], "method": names[1], "tasks": {name: {"rmse": 1.0} for name in names}}
    monkeypatch.setattr(comparison_plot, "save", lambda figure, *_, **__: figure)
    figure = comparison_plot.draw_comparison(comparison.summarise([run]), None)
    figure.draw_without_rendering()
    assert [text.get_text().replace(r"\$", "$") for text in figure.axes[-1].get_legend().get_texts()] == names
