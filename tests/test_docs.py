"""Every example in the README and the docs is run, and each model that it solves must trace.

A page's `python` blocks run in order, in one namespace and a temporary folder. One whose first line
is `# name.py` is saved as that file. Then each `torchfvi` command of its `sh` blocks is run there.
"""

import re
import shlex
import sys
import types
from pathlib import Path

import pytest

from tests.compiled.traces import why_untraced
from torchfvi import solving
from torchfvi.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("torchfvi ")]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.stem == "README" else pytest.mark.slow)
        for page in PAGES
        if blocks(page, "python") or commands(page)
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    models, prepare = {}, solving.prepare
    monkeypatch.setattr(
        solving, "prepare", lambda m, *rest: models.update({type(m): m}) or prepare(m, *rest)
    )
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for code in blocks(page, "python"):
        if named := re.match(r"# (\w+\.py)\n", code):
            Path(named[1]).write_text(code)
        else:
            exec(compile(code, page.name, "exec"), vars(module))
    for arguments in commands(page):
        with pytest.raises(SystemExit) as ending:
            main(arguments)
        assert not ending.value.code, arguments
    for kind, model in models.items():  # An environment that is stepped has no code to trace.
        assert kind.__module__.startswith("torchfvi.rl") or why_untraced(model) is None, kind


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_script_exists(page):
    text = page.read_text()
    links = re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"```.*?```", "", text, flags=re.DOTALL))
    missing = [link for link in links if not (page.parent / link).exists()]
    missing += [s for s in re.findall(r"scripts/[\w/]+\.\w+", text) if not (ROOT / s).exists()]
    assert not missing


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
