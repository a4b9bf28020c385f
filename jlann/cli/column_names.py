"""Says which columns of a table a command took, and keeps their names with the index."""

from typing import TYPE_CHECKING, Any

from jlann.cli.common import note

if TYPE_CHECKING:
    from jlann.index import Index
    from jlann.readers.reading import ColumnNames


def announce(names: "ColumnNames | None") -> None:
    if names is not None:
        lines = ", ".join(map(str, names.title_lines))
        note(
            f"Took {names.summary}" + (f"; passed over the title on line {lines}" if lines else "")
        )


def remember(index: "Index", names: "ColumnNames | None") -> None:
    """Keep the names from the first table that has any."""
    if names is not None and names.vector and remembered(index) is None:
        index._live.set_note("columns", names.as_note())


def _are_names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value)


def remembered(index: Any) -> "ColumnNames | None":
    from jlann.readers.reading import ColumnNames

    match index._notes.get("columns"):
        case {"vector": vector, "id": str() | None as id_, "unused": unused}:
            if _are_names(vector) and _are_names(unused):
                return ColumnNames(vector, id_, unused)
    return None
