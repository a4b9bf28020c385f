"""A LangChain vector store, which keeps its documents as the metadata of an index."""

import math
import os
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, BinaryIO, Self

import numpy as np

from jlann import checks
from jlann.engine.live import LiveIndex
from jlann.engine.state.id_map import is_one_id
from jlann.errors import require
from jlann.index import Index, load

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ImportError:
    require("langchain_core", "langchain")
    raise

__all__ = ["JlannVectorStore"]

_OURS = "jlann:"
_TEXT = "jlann:text"
_REST = "jlann:rest"  # a dict of the values that a field would drop or refuse
_ESCAPE = "jlann:key:"  # goes before a key that would be taken for an operator, or for one of these

_RELEVANCE: dict[str, Callable[[float], float]] = {
    "cosine": lambda distance: min(max(1 - distance, 0.0), 1.0),
    "l2": lambda distance: 1 / (1 + max(distance, 0.0)),
    "ip": lambda distance: (1 - math.tanh(distance / 2)) / 2,  # the logistic, without overflow
}

Condition = Mapping[str, Any] | None


def _suits_a_field(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return not math.isnan(value)
    return -(2**63) <= value < 2**64 if isinstance(value, int) else value is not None


def _as_record(row: int, text: Any, metadata: Any) -> dict[str, Any]:
    if not isinstance(text, str):
        raise TypeError(f"text {row} must be a string; got {type(text).__name__}")
    if not isinstance(metadata, Mapping | None):
        raise TypeError(f"row {row} of metadatas must be a dict; got {type(metadata).__name__}")
    record: dict[str, Any] = {_TEXT: text}
    for key, value in (metadata or {}).items():
        if not isinstance(key, str):
            raise TypeError(f"a key of metadata must be a string; got {key!r:.60} in row {row}")
        if _suits_a_field(value):
            record[_ESCAPE + key if key.startswith(("$", _OURS)) else key] = value
        else:
            record.setdefault(_REST, {})[key] = value
    return record


def _documents(index: Index, ids: list[str]) -> list[Document]:
    documents = []
    for id, record in zip(ids, index.metadata(ids)):
        text, rest = record.pop(_TEXT, ""), record.pop(_REST, {})
        metadata = {name.removeprefix(_ESCAPE): value for name, value in record.items()}
        documents.append(Document(text, id=id, metadata=metadata | rest))
    return documents


def _nearest(
    index: Index, vector: list[float], k: int, filter: Condition, options: dict[str, Any]
) -> tuple[list[str], list[float]]:
    found = index.search([vector], k, where=filter, **options).columns()
    return found["id"].tolist(), found["distance"].tolist()


def _as_strings(ids: Any) -> list[str]:
    return [str(id) for id in ([ids] if is_one_id(ids) else ids)]


class JlannVectorStore(VectorStore):
    """Documents and their embeddings, in a `jlann.Index`.

    Args:
        embedding: the model that turns texts into vectors.
        index_options: as for `jlann.Index`, but the default metric is "cosine".

    Every search takes `filter`, a condition on metadata, and the options of `Index.search`.
    """

    def __init__(self, embedding: Embeddings, **index_options: Any) -> None:
        self.embedding = embedding
        self.index = Index(index_options.pop("metric", "cosine"), **index_options)

    @property
    def embeddings(self) -> Embeddings:
        return self.embedding

    def _frozen(self) -> Index:
        """The index as it is now, so that a hit's document is there whatever other threads do."""
        live, frozen = self.index._live, Index.__new__(Index)
        frozen._live = LiveIndex(live.settings, live.snapshot)
        return frozen

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **index_options: Any,
    ) -> Self:
        """A new store that holds these texts."""
        store = cls(embedding, **index_options)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Add all of the texts or none, and return their ids. A known id is replaced.

        Other arguments, such as the `batch_size` of LangChain's indexing, have no effect.
        """
        if isinstance(texts, str) or isinstance(ids, str):
            raise TypeError("texts and ids must be lists of strings; got one string")
        texts = list(texts)
        blanks = [None] * len(texts)
        given, dicts = list(blanks if ids is None else ids), list(metadatas or blanks)
        for name, items in (("ids", given), ("metadatas", dicts)):
            if len(items) != len(texts):
                raise ValueError(f"got {len(items)} {name} for {len(texts)} texts")
        records = [_as_record(row, *pair) for row, pair in enumerate(zip(texts, dicts))]
        names = _as_strings([uuid.uuid4() if id is None else id for id in given])
        if texts:
            vectors = self.embedding.embed_documents(texts)
            self.index.add(vectors, names, metadata=records, replace=True)
        return names

    def delete(
        self, ids: list[str] | None = None, *, filter: Condition = None, **kwargs: Any
    ) -> bool:
        """Delete those of the `ids` that meet the `filter`. Give either, or both."""
        if kwargs:  # a misspelt filter must not widen what is deleted
            raise TypeError(f"delete takes ids and filter; got {', '.join(kwargs)}")
        if ids is None and filter is None:
            raise ValueError("delete needs ids or a filter; filter={} deletes every document")
        doomed = None if ids is None else set(_as_strings(ids))
        if filter is not None:
            meeting = set(self.index.ids(filter).tolist())
            doomed = meeting if doomed is None else doomed & meeting
        self.index.remove(doomed, missing_ok=True)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents of the known ids, in the order given."""
        index = self._frozen()
        return _documents(index, [id for id in _as_strings(ids) if id in index])

    def similarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, *, filter: Condition = None, **options: Any
    ) -> list[tuple[Document, float]]:
        """The nearest documents to a vector, each with its distance."""
        index = self._frozen()
        ids, distances = _nearest(index, embedding, k, filter, options)
        return list(zip(_documents(index, ids), distances))

    def similarity_search_with_score(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """The nearest documents to a text, each with its distance."""
        vector = self.embedding.embed_query(query)
        return self.similarity_search_with_score_by_vector(vector, k, **options)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[Document]:
        """The nearest documents to a vector."""
        hits = self.similarity_search_with_score_by_vector(embedding, k, **options)
        return [document for document, _ in hits]

    def similarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        """The nearest documents to a text."""
        return self.similarity_search_by_vector(self.embedding.embed_query(query), k, **options)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        return _RELEVANCE[self.index.metric]

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        *,
        filter: Condition = None,
        **options: Any,
    ) -> list[Document]:
        """Pick k of the nearest `fetch_k`, from the most varied at `lambda_mult=0` to the nearest.

        The picking compares by cosine, whatever the index's metric.
        """
        if not 0 <= checks.check_number("lambda_mult", lambda_mult) <= 1:
            raise ValueError(f"lambda_mult must lie from 0 to 1; got {lambda_mult}")
        depth = max(checks.check_count("k", k), checks.check_count("fetch_k", fetch_k))
        index = self._frozen()
        index._live.need_originals("maximal marginal relevance")
        ids, _ = _nearest(index, embedding, depth, filter, options)
        vectors = np.asarray(index[ids], np.float64).tolist()
        picks = maximal_marginal_relevance(np.array(embedding), vectors, lambda_mult, k)
        return _documents(index, [ids[pick] for pick in picks])

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """Documents that are near a text, and unlike one another."""
        vector = self.embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, **options
        )

    def save(self, path: str | os.PathLike[str] | BinaryIO) -> None:
        """Write the documents and their vectors to one file, or to a binary stream."""
        self.index.save(path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str] | BinaryIO, embedding: Embeddings, *, mmap: bool = False
    ) -> Self:
        """Open a saved store. `embedding` must be the model that it was made with."""
        store = cls(embedding)
        store.index = load(path, mmap=mmap)
        snapshot = store.index._live.snapshot
        if snapshot and snapshot.count and _TEXT not in snapshot.table.columns:
            raise ValueError("this index holds no documents' texts; open it with jlann.load")
        return store
