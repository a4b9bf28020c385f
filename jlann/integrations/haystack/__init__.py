"""A Haystack document store, and its retrievers."""

from jlann.errors import require

require("haystack", "haystack")

from jlann.integrations.haystack.retrievers import (  # noqa: E402
    JlannBM25Retriever,
    JlannEmbeddingRetriever,
)
from jlann.integrations.haystack.store import JlannDocumentStore  # noqa: E402

__all__ = ["JlannBM25Retriever", "JlannDocumentStore", "JlannEmbeddingRetriever"]
