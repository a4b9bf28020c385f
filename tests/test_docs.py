"""Runs the Python examples of the README and docs/, and follows their links."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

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
def test_examples_run(page, tmp_path):
    command = [sys.executable, "-c", program(page.read_text("utf-8"))]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
