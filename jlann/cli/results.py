"""Prints neighbours as a table, CSV or JSON."""

import io
import json
import math
import re
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import click

from jlann.cli.common import inert, print_table

COLUMNS = ("query", "rank", "id", "distance")
# A spreadsheet skips blanks before it looks for a formula, and knows the full-width signs too.
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@－＝＋＠]")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$')

Row = tuple[Any, int, Any, Any]

format_option = click.option(
    "--format",
    "format_",
    type=click.Choice(["table", "csv", "json"], case_sensitive=False),
    default="table",
    show_default=True,
    help="How to print the neighbours.",
)


def _rows(queries: Iterable[Any], ids: Any, distances: Any) -> Iterator[Row]:
    for query, found, how_far in zip(queries, ids, distances):
        for rank, (id_, distance) in enumerate(zip(found.tolist(), how_far), start=1):
            if id_ not in (None, -1):  # a place that a filter left empty
                yield query, rank, id_, distance


def csv_cell(value: object, on_terminal: bool) -> str:
    """Spell an id so that a spreadsheet takes it as text."""
    if not isinstance(value, str):
        return str(value)
    text = inert(value) if on_terminal else value
    text = f"'{text}" if _FORMULA.match(text) else text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _print_csv(rows: Iterable[Row]) -> None:
    on_terminal = sys.stdout.isatty()
    if isinstance(sys.stdout, io.TextIOWrapper) and not on_terminal:
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    print(*COLUMNS, sep=",")
    sys.stdout.writelines(
        f"{csv_cell(query, on_terminal)},{rank},{csv_cell(id_, on_terminal)},{distance!s}\n"
        for query, rank, id_, distance in rows
    )


def _print_json(rows: Iterable[Row]) -> None:
    separator = "\n"
    sys.stdout.write("[")
    for *row, distance in rows:
        # str() gives a float32's shortest digits; JSON has no infinity.
        row.append(float(str(distance)) if math.isfinite(distance) else None)
        sys.stdout.write(f"{separator}  {json.dumps(dict(zip(COLUMNS, row)))}")
        separator = ",\n"
    sys.stdout.write("\n]\n")


def print_neighbors(format_: str, queries: Iterable[Any], ids: Any, distances: Any) -> None:
    """Print a row for each neighbour; `queries` names the rows of `ids` and `distances`."""
    rows = _rows(queries, ids, distances)
    if format_ == "csv":
        _print_csv(rows)
    elif format_ == "json":
        _print_json(rows)
    else:
        print_table(COLUMNS, [(*row, f"{distance:#.6g}".rstrip(".")) for *row, distance in rows])
