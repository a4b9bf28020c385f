"""Runs the Python examples of the README and docs/, and follows their links."""

import inspect
import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import jlann

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^ *```python\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)


def program(text):
    """A page's examples as one program, each line at its line number in the page."""
    source = ""
    for example in EXAMPLE.finditer(text):
        source += "\n" * (text.count("\n", 0, example.start(1)) - source.count("\n"))
        source += textwrap.dedent(example[1])
    return source


def test_examples_keep_their_line_numbers():
    page = "Text\n```python\na = 1\n```\n```sh\nls\n```\n  ```python\n  b = 2\n  ```\n"
    assert program(page) == "\n\na = 1\n\n\n\n\n\nb = 2\n"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if program(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.setenv("HAYSTACK_TELEMETRY_ENABLED", "False")
    command = [sys.executable, "-c", program(page.read_text("utf-8"))]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    if re.search(r"No module named '(llama_index|haystack)'", run.stderr):
        pytest.skip("the rest of this page needs the `conformance` extra")
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_as_the_docstrings_are():
    script = runpy.run_path(str(ROOT / "scripts" / "make_reference.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "run scripts/make_reference.py"


def test_every_key_of_info_is_described():
    described = re.findall(r"^ {4}(\w[\w, ]*):", inspect.getdoc(jlann.Index.info), re.M)
    facts = jlann.Index().info()
    assert set(", ".join(described).split(", ")) == set(facts)
    assert all(f"`{key}`" in jlann.Index.info.__doc__ for key in facts["bytes"])
