"""Runs the examples of the docs, each page from top to bottom in one folder."""

import re
import shlex
from pathlib import Path

import pytest
from conftest import ROOT

import taichi_cmm as cmm
from taichi_cmm.cli.arguments import SETTINGS
from taichi_cmm.drawing import means
from taichi_cmm.inputs.formula import FUNCTIONS
from taichi_cmm.models import Model
from taichi_cmm.models.given import is_built_in
from taichi_cmm.solver import numerics

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Python and TOML blocks, and the `$ taichi-cmm` lines of console blocks."""
    return re.findall(r"```(python|toml|console)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::taichi_cmm.ResolutionWarning")
def test_examples_run(page, command, monkeypatch):
    for preset in numerics.PRESETS.values():
        monkeypatch.setitem(preset, "map_grid", 32)
    for preset in numerics.SPACE_PRESETS.values():
        monkeypatch.setitem(preset, "map_grid", 16)
    monkeypatch.setitem(means.SAMPLES, 2, 4)  # nobody looks at these pictures
    monkeypatch.setattr(Model, "registry", dict(Model.registry))
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            Path(code.split()[1]).write_text(code, "utf-8")  # its first line names it
        else:
            for line in re.findall(r"^\$ taichi-cmm (.*)", code, re.MULTILINE):
                assert command(*shlex.split(line, comments=True))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_names_every_option_key_and_function():
    reference = "".join(
        (ROOT / "docs" / n).read_text("utf-8") for n in ("reference.md", "input.md")
    )
    keys = [key for kind in filter(is_built_in, Model.registry.values()) for key in kind.keywords()]
    assert [name for name in (*SETTINGS, *keys, *FUNCTIONS) if f"`{name}`" not in reference] == []


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {cmm.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    releases = re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)
    assert cmm.__version__.startswith(releases[0])


def test_the_python_reference_has_every_public_name():
    listed = re.findall(r"::: taichi_cmm.(\w+)", (ROOT / "docs" / "python.md").read_text("utf-8"))
    assert {*cmm.__all__} - {*listed} == {"__version__", "open_run"}  # which is `Run`
