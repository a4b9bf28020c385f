"""A LlamaIndex vector store, which keeps its nodes as the metadata of an index."""

import os
from collections.abc import Sequence
from typing import Any, Self

from jlann import checks
from jlann.engine.search.listing import check_removable, fields_of
from jlann.errors import require
from jlann.index import Index, load
from jlann.integrations import documents
from jlann.integrations.documents import TEXT, Path

try:
    from llama_index.core.bridge.pydantic import PrivateAttr
    from llama_index.core.indices.query.embedding_utils import get_top_k_mmr_embeddings
    from llama_index.core.schema import BaseNode, MetadataMode, TextNode
    from llama_index.core.vector_stores.types import (
        BasePydanticVectorStore,
        MetadataFilter,
        MetadataFilters,
        VectorStoreQuery,
        VectorStoreQueryResult,
    )
    from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict
except ImportError:
    require("llama_index.core", "llama-index")
    raise

__all__ = ["JlannVectorStore"]

_NODE, _TYPE = "jlann:node", "jlann:node type"  # its JSON, less what other fields hold; its class
_SOURCE = "jlann:source"  # the id of the document that it came from
_SOURCE_KEYS = ("ref_doc_id", "doc_id", "document_id")  # what other stores call that
_FILE_NAME = "default__vector_store.json"  # which a StorageContext chooses, whatever it holds
_OPERATORS = {"==": "$eq", "!=": "$ne", ">": "$gt", ">=": "$gte", "<": "$lt", "<=": "$lte"}
_OPERATORS |= {"in": "$in", "nin": "$nin", "any": "$contains_any", "all": "$contains_all"}
_OPERATORS |= {"contains": "$contains", "text_match": "$substring"}


def _record(row: int, node: BaseNode) -> dict[str, Any]:
    stored = node_to_metadata_dict(node, remove_text=isinstance(node, TextNode))
    return documents.as_fields(
        row, node.model_dump(mode="json", include={"metadata"})["metadata"]
    ) | {
        TEXT: node.get_content(MetadataMode.NONE),
        _NODE: stored["_node_content"],
        _TYPE: stored["_node_type"],
        _SOURCE: node.ref_doc_id,
    }


def _nodes(index: Index, ids: list[str]) -> list[BaseNode]:
    nodes = []
    for record in index.metadata(ids):
        node = metadata_dict_to_node({"_node_content": record[_NODE], "_node_type": record[_TYPE]})
        if isinstance(node, TextNode):
            node.set_content(record[TEXT])
        nodes.append(node)
    return nodes


def _test(index: Index, test: MetadataFilter) -> dict[str, Any]:
    fields, field = fields_of(index._live.snapshot), documents.field_of(test.key)
    if test.key in _SOURCE_KEYS and not fields.at(field):
        field = _SOURCE
    held, sign, value = fields.at(field), test.operator.value, test.value
    if sign == "is_empty":
        blanks: list[Any] = [""] * ("text" in held) + [[]] * ("list" in held)
        return {"$or": [{field: {"$exists": False}}, {field: {"$in": blanks}}]}
    if sign not in _OPERATORS:
        raise ValueError(
            f"jlann has no operator {sign!r}; it has is_empty, {', '.join(_OPERATORS)}"
        )
    if sign == "contains" and "text" in held and isinstance(value, str):  # as Python's `in` does
        in_lists = [{field: {"$contains": value}}] if "list" in held else []
        return {"$or": [{field: {"$substring": value}}, *in_lists]}
    if sign in ("in", "nin", "any", "all") and not isinstance(value, list):
        return {field: {_OPERATORS[sign]: [value]}}
    return {field: {_OPERATORS[sign]: value}}


def _condition(index: Index, filters: MetadataFilters | None) -> dict[str, Any]:
    if filters is None or not filters.filters:
        return {}
    parts = [
        _condition(index, each) if isinstance(each, MetadataFilters) else _test(index, each)
        for each in filters.filters
    ]
    join = filters.condition.value if filters.condition else "and"
    return {"$not": {"$or": parts}} if join == "not" else {f"${join}": parts}


def _meeting(index: Index, node_ids: list[str] | None, filters: MetadataFilters | None) -> Any:
    if node_ids is not None and filters is None:
        return [id for id in node_ids if id in index]
    ids = index.ids(_condition(index, filters))
    wanted = set(ids if node_ids is None else node_ids)
    return ids[[id in wanted for id in ids.tolist()]] if len(ids) else ids


class JlannVectorStore(BasePydanticVectorStore):
    """Nodes and their embeddings, in a `jlann.Index`.

    Args:
        path: a file to live in, as with `jlann.open`. Without one, it lives in memory.
        index_options: as for `jlann.Index`, but the default metric is "cosine".
    """

    stores_text: bool = True
    _index: Index = PrivateAttr()

    def __init__(self, path: Path | None = None, **index_options: Any) -> None:
        super().__init__(stores_text=True)
        self._index = documents.holding(documents.new_index(path, index_options, text=TEXT), _NODE)

    @classmethod
    def class_name(cls) -> str:
        return "JlannVectorStore"

    @property
    def client(self) -> Index:
        """The index."""
        return self._index

    def add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        """Add all of the nodes or none, and return their ids. A known id is replaced."""
        ids, vectors = [node.node_id for node in nodes], [node.get_embedding() for node in nodes]
        if nodes:
            records = [_record(row, node) for row, node in enumerate(nodes)]
            self._index.add(vectors, ids, metadata=records, replace=True)
        return ids

    def get_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        """The nodes, without their embeddings, that have these ids and meet the filters."""
        index = documents.latest(self._index)
        return _nodes(index, list(_meeting(index, node_ids, filters)))

    def delete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        """Delete the nodes that came from a document."""
        with self._index.transaction():
            if fields_of(self._index._live.snapshot).at(_SOURCE):
                self._index.remove(self._index.ids({_SOURCE: ref_doc_id}))

    def delete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **delete_kwargs: Any,
    ) -> None:
        """Delete the nodes that have these ids and meet the filters. Give either, or both."""
        if node_ids is None and not (filters and filters.filters):
            raise ValueError("delete_nodes needs node_ids or filters; clear deletes every node")
        with self._index.transaction():
            self._index.remove(check_removable(_meeting(self._index, node_ids, filters)))

    def clear(self) -> None:
        with self._index.transaction():
            self._index.remove(self._index.ids())

    def query(self, query: VectorStoreQuery, **options: Any) -> VectorStoreQueryResult:
        """The options, which are a retriever's `vector_store_kwargs`, go to the index's search."""
        index, mode = documents.latest(self._index), getattr(query.mode, "value", query.mode)
        where = [_condition(index, query.filters)]
        where += [{_SOURCE: {"$in": query.doc_ids}}] if query.doc_ids else []
        # A retriever passes an empty list for no limit.
        options |= {
            "where": {"$and": where} if any(where) else None,
            "only": query.node_ids or None,
        }
        if mode not in ("default", "mmr", "hybrid", "sparse", "text_search"):
            raise ValueError(f"jlann has no mode {mode!r}; use default, mmr, hybrid or text_search")
        if mode in ("default", "mmr"):
            ids, scores = _by_vector(index, query, mode == "mmr", options)
        else:
            ids, scores = _with_words(index, query, mode, options)
        return VectorStoreQueryResult(nodes=_nodes(index, ids), similarities=scores, ids=ids)

    def persist(self, persist_path: str, fs: Any = None) -> None:
        """Write an index file, as `StorageContext.persist` asks of each store."""
        if fs is None or "file" in fs.protocol:
            os.makedirs(os.path.dirname(persist_path) or ".", exist_ok=True)
            self._index.save(persist_path)
        else:
            with fs.open(persist_path, "wb") as file:
                self._index.save(file)

    @classmethod
    def from_persist_path(cls, persist_path: Path, fs: Any = None) -> Self:
        """Read what `persist` wrote."""
        store = cls()
        with (open if fs is None else fs.open)(persist_path, "rb") as file:
            store._index = documents.holding(load(file), _NODE)
        return store

    @classmethod
    def from_persist_dir(cls, persist_dir: Path = "./storage", fs: Any = None) -> Self:
        """Read the store from a folder that `StorageContext.persist` wrote."""
        return cls.from_persist_path(f"{os.fspath(persist_dir)}/{_FILE_NAME}", fs)


def _vector(query: VectorStoreQuery) -> list[float]:
    if query.query_embedding is None:
        raise ValueError("a query in this mode needs a query_embedding")
    return query.query_embedding


def _by_vector(
    index: Index, query: VectorStoreQuery, is_varied: bool, options: dict[str, Any]
) -> tuple[list[str], list[float]]:
    k, vector = query.similarity_top_k, _vector(query)
    weight = options.pop("mmr_threshold", query.mmr_threshold)
    factor = checks.check_number("mmr_prefetch_factor", options.pop("mmr_prefetch_factor", 4))
    depth = max(k, options.pop("mmr_prefetch_k", None) or int(k * factor)) if is_varied else k
    ids, distances = documents.hits(index.search([vector], depth, **options))
    if not (is_varied and ids):
        return ids, [documents.similarity(index.metric, distance) for distance in distances]
    scores, ids = get_top_k_mmr_embeddings(
        vector, index[ids].tolist(), similarity_top_k=k, embedding_ids=ids, mmr_threshold=weight
    )
    return ids, list(map(float, scores))


def _with_words(
    index: Index, query: VectorStoreQuery, mode: str, options: dict[str, Any]
) -> tuple[list[str], list[float]]:
    if query.query_str is None:
        raise ValueError(f"a query in the mode {mode!r} needs a query_str")
    if mode == "hybrid":
        k, weight = query.hybrid_top_k or query.similarity_top_k, query.alpha
        options |= {} if weight is None else {"text_weight": 1 - weight}
        found = index.search([_vector(query)], k, text=[query.query_str], **options)
    else:
        k = query.sparse_top_k or query.similarity_top_k
        found = index.search_text([query.query_str], k, **options)
    ids, distances = documents.hits(found)
    return ids, [-distance for distance in distances]
