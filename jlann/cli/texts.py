"""Text on the command line: columns to embed and to index, and searches by words and meaning."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from jlann.cli.common import Reader, note
from jlann.cli.tables import as_text

if TYPE_CHECKING:
    from jlann.readers.reading import Contents

_VECTOR_OPTIONS = "recall", "delta", "probes", "radius", "diversity"


def column_names(typed: str | None) -> list[str]:
    names = [name.strip() for name in (typed or "").split(",")]
    if typed is not None and not all(names):
        raise click.UsageError(f"{typed!r:.60} is not a list of columns, such as title,body")
    return names if typed else []


def field_names(names: Sequence[str], fields: Any) -> list[str]:
    """Columns are found in any case, but their fields are named as the file spells them."""
    spelled = {field.casefold(): field for field in fields}
    found = [name if name in fields else spelled.get(name.casefold()) for name in names]
    if fields and None in found:
        raise ValueError(f"give a column of text by its name, not as {names[found.index(None)]!r}")
    return [field or name for field, name in zip(found, names)]


class Embedding(NamedTuple):
    """How an index's vectors are made from text. Its `attributes` keep this."""

    model: str
    columns: list[str]  # none if the vectors were made elsewhere

    @classmethod
    def chosen(cls, columns: str | None, model: str | None) -> "Embedding | None":
        if columns is None and model is None:
            return None
        from jlann.integrations.text_model import DEFAULT_MODEL, recorded_name

        return cls(recorded_name(model or DEFAULT_MODEL), column_names(columns))

    @classmethod
    def of(cls, index: Any) -> "Embedding | None":
        match getattr(index, "attributes", {}):
            case {"model": str(model), "embedded_columns": list(columns)}:
                return cls(model, list(map(str, columns)))
        return None

    def record_in(self, index: Any) -> None:
        index.attributes |= {"model": self.model, "embedded_columns": self.columns}

    def reader(self, read: Reader) -> Reader:
        """For a table that holds these columns, and no vectors."""
        options = read.options
        if options.columns or options.array:
            raise click.UsageError("--embed makes the vectors, so it takes no --columns or --array")
        optional = [name for name in options.optional if name not in self.columns]
        return read.but(holds="fields", texts=[*options.texts, *self.columns], optional=optional)

    def filled(self, table: "Contents", label: str, threads: int | None) -> "Contents":
        """The table, with a vector for each row."""
        from jlann.integrations.text_model import TextModel
        from jlann.readers.reading import and_more, shown

        if not len(table.vectors) or table.names is None:
            return table
        names = field_names(self.columns, table.metadata)
        cells = zip(*(table.metadata[name] for name in names))
        texts = ["\n".join(filter(None, map(as_text, row))) for row in cells]
        model = TextModel(self.model, threads)
        blank = [row for row, text in enumerate(texts) if not text.strip()]
        for rows, fault in (
            (blank, "has no text, so its vector is zero"),
            (model.too_long(texts), "is longer than the model reads; split it into shorter rows"),
        ):
            for row in rows[:1]:
                place = f"row {row}" if table.ids is None else f"id {shown(table.ids[row])}"
                warnings.warn(f"{label}: {place}{and_more(rows)} {fault}", stacklevel=1)
        summary = f"vectors from {self.model}, given {', '.join(map(shown, names))}, and "
        took = table.names._replace(vector=names, summary=summary + table.names.summary)
        return table._replace(vectors=model.of_documents(texts), names=took)

    def of_queries(self, index: Any, texts: Sequence[str], threads: int | None) -> Any:
        from jlann.integrations.text_model import TextModel

        vectors = TextModel(self.model, threads).of_queries(texts)
        if index.dim not in (None, vectors.shape[1]):
            raise ValueError(
                f"the model {self.model!r} makes vectors of width {vectors.shape[1]}, "
                f"but the index has width {index.dim}"
            )
        return vectors


def _by_words(index: Any, texts: list[str], options: dict[str, Any]) -> Any:
    unused = [f"--{name}" for name in _VECTOR_OPTIONS if options.get(name) not in (None, 0)]
    if unused:
        raise click.UsageError(f"a search by words alone is exact, and takes no {unused[0]}")
    others = set(options) - {*_VECTOR_OPTIONS, "rerank"}
    return index.search_text(texts, **{name: options[name] for name in others})


def search_with_text(
    index: Any, vectors: Any, texts: list[str], weight: float | None, options: dict[str, Any]
) -> Any:
    """By words, by the meaning that the index's model gives the texts, or by both."""
    if not hasattr(index, "search_text"):
        raise click.UsageError("--text takes one index file, since shards keep no words")
    has_words, embedding = bool(index.info().get("text")), Embedding.of(index)
    if not has_words and (vectors is not None or embedding is None or weight):
        raise ValueError("the index holds no words to search; build it with --text COLUMN")
    if vectors is None:
        if embedding is None and weight not in (None, 1):
            note("The index has no model, and there are no QUERIES, so only the words count")
        if embedding is None or weight == 1:
            return _by_words(index, texts, options)
        vectors = embedding.of_queries(index, texts, options["threads"])
    if not has_words:
        return index.search(vectors, **options)
    count = vectors.shape[0]
    if len(texts) not in (1, count):
        raise click.UsageError(f"got {len(texts)} of --text for {count:,} queries")
    weights = {} if weight is None else {"text_weight": weight}
    return index.search(vectors, text=texts * (count // len(texts)), **weights, **options)
