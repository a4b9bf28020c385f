"""Write docs/reference.md from the docstrings. A test fails when the page has fallen behind."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jlann

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
_SPECIAL = ("__getitem__", "__contains__", "__len__")


def _arguments(function: Any) -> str:
    """As the source spells them, without annotations."""
    arguments = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].args
    for node in ast.walk(arguments):
        if isinstance(node, ast.arg):
            node.annotation = None
    arguments.args = [each for each in arguments.args if each.arg != "self"]
    return ast.unparse(arguments)


def _entry(level: int, name: str, arguments: str | None, documented: Any) -> str:
    call = name if arguments is None else f"{name}({arguments})"
    text = "\n".join([call, "", textwrap.indent(inspect.getdoc(documented) or "", "    ")])
    return f"{'#' * level} {name}\n\n```text\n{text}\n```\n"


def _entries(name: str, public: Any) -> Iterator[str]:
    if not inspect.isclass(public):
        yield _entry(2, name, _arguments(public), public)
        return
    members = vars(public)
    if "__init__" in members:
        yield _entry(2, name, _arguments(public.__init__), public)
    else:
        yield _entry(2, name, ", ".join(getattr(public, "_fields", ())) or None, public)
    for key, member in members.items():
        if (key in _SPECIAL or not key.startswith("_")) and member.__doc__:
            if isinstance(member, property):
                yield _entry(3, f"{name}.{key}", None, member)
            elif inspect.isfunction(member):
                yield _entry(3, f"{name}.{key}", _arguments(member), member)


def page() -> str:
    head = (
        "# Reference\n\nThe names in `jlann`. This page is made from their docstrings, by "
        "`python scripts/make_reference.py`.\n[The integrations](integrations.md) and "
        "[shards](dask.md) have pages of their own.\n"
    )
    names = sorted([*jlann.__all__, "open"], key=lambda name: (name != "Index", name.lower()))
    return "\n".join([head, *(e for name in names for e in _entries(name, getattr(jlann, name)))])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
