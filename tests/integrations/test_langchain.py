import datetime as dt
import io
import math

import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_core.vectorstores import InMemoryVectorStore

from jlann import Index
from jlann.integrations.langchain import JlannVectorStore
from tests.brute_force import METRICS, built, distances

MODEL = DeterministicFakeEmbedding(size=8)
TEXTS = [f"text {n}" for n in range(60)]


def shop(kind=JlannVectorStore, **options):
    metadatas = [{"n": n, "kind": "abc"[n % 3]} for n in range(60)]
    return kind.from_texts(TEXTS, MODEL, metadatas, ids=list(map(str, range(60))), **options)


@pytest.mark.parametrize("metric", METRICS)
def test_scores_are_distances_and_relevance_falls_with_them(metric):
    store = shop(metric=metric)
    truth = distances(metric, MODEL.embed_query("q"), MODEL.embed_documents(TEXTS))[0]
    hits = store.similarity_search_with_score("q", 99)
    assert [int(document.id) for document, _ in hits] == np.argsort(truth).tolist()
    truth.sort()
    np.testing.assert_allclose([score for _, score in hits], truth, atol=1e-5)
    formulas = {
        "cosine": lambda: np.maximum(1 - truth, 0),
        "l2": lambda: 1 / (1 + truth),
        "ip": lambda: 1 / (1 + np.exp(truth)),
    }
    scores = [score for _, score in store.similarity_search_with_relevance_scores("q", 99)]
    np.testing.assert_allclose(scores, formulas[metric](), atol=1e-5)
    assert 0 <= min(scores) < max(scores) <= 1


@pytest.mark.parametrize("search_type", ["similarity", "mmr"])
async def test_a_filtered_retriever_agrees_with_the_in_memory_store(search_type):
    ours = {"k": 5, "filter": {"kind": "a", "n": {"$gte": 9}}, "delta": 0}
    theirs = {"k": 5, "filter": lambda d: d.metadata["kind"] == "a" and d.metadata["n"] >= 9}
    retriever = shop().as_retriever(search_type=search_type, search_kwargs=ours)
    twin = shop(InMemoryVectorStore).as_retriever(search_type=search_type, search_kwargs=theirs)
    assert retriever.invoke("q") == await retriever.ainvoke("q") == twin.invoke("q")
    assert retriever.invoke("q", filter={"kind": "z"}) == []
    assert JlannVectorStore(MODEL).search("q", search_type, filter={"kind": "a"}) == []


def test_a_threshold_keeps_only_the_relevant():
    options = {"search_type": "similarity_score_threshold"}
    retriever = shop().as_retriever(**options, search_kwargs={"score_threshold": 0.999})
    assert [document.id for document in retriever.invoke("text 7")] == ["7"]


@pytest.mark.parametrize("way", ["as it is", "read", "mapped", "stream"])
def test_text_and_metadata_come_back_exactly(tmp_path, way):
    metadatas = [
        {},
        {"none": None, "$ref": dt.date(2020, 1, 2), "$none": None, "": "", "huge": 10**30},
        {"jlann:text": "mine", "jlann:rest": {"a": 1}, "jlann:key:x": 1, "x": 2, "id": 0.5},
        {"page_content": [None, {"$a": True}], "text": False, "jlann:text": None},
    ]
    texts = ["", " a\r\n\0", "東京 🙂", "null"]
    documents = [Document(t, id=f"d{len(t)}{t}", metadata=m) for t, m in zip(texts, metadatas)]
    store, stream = JlannVectorStore(MODEL, metric="l2"), io.BytesIO()
    ids = store.add_documents(documents)
    store.add_texts(["nan"], [{"x": math.nan}], ids=["nan"])
    store.save(stream if way == "stream" else tmp_path / "store")
    if way != "as it is":
        source = io.BytesIO(stream.getvalue()) if way == "stream" else tmp_path / "store"
        store = JlannVectorStore.load(source, MODEL, mmap=way == "mapped")
    assert store.index.metric == "l2" and store.get_by_ids(ids) == documents
    assert math.isnan(store.get_by_ids(["nan"])[0].metadata["x"])
    assert store.similarity_search("q", filter={"jlann:key:jlann:text": "mine"}) == [documents[2]]


def test_delete_takes_ids_a_filter_or_both():
    store = shop()
    store.delete(["0", "1", "unknown"], filter={"kind": "a"})
    store.delete(filter={"n": {"$gt": 2}})
    store.delete([])
    assert store.index.ids().tolist() == ["1", "2"]
    store.delete(filter={})
    assert store.similarity_search("q") == []


def test_a_hit_keeps_its_document_when_it_is_deleted_meanwhile(monkeypatch):
    store, search = shop(), Index.search

    def search_then_delete(*args, **options):
        found = search(*args, **options)
        store.delete(filter={})
        return found

    monkeypatch.setattr(Index, "search", search_then_delete)
    assert store.max_marginal_relevance_search("text 3", 1)[0].page_content == "text 3"


def test_langchains_indexing_keeps_the_store_in_step():
    store, manager = JlannVectorStore(MODEL), InMemoryRecordManager("test")
    for texts in (["a", "b"], ["b", "c"]):
        index(map(Document, texts), manager, store, cleanup="full", key_encoder="sha256")
    assert sorted(each.page_content for each in store.similarity_search("q")) == ["b", "c"]


class Narrow(Embeddings):
    def embed_documents(self, texts):
        return [[1.0, 2.0] for _ in texts]

    def embed_query(self, text):
        return [1.0, 2.0]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: s.add_texts("abc"), TypeError, "one string"),
        (lambda s: s.add_texts(["a", None]), TypeError, "text 1"),
        (lambda s: s.add_texts(["a"], ids=["1", "2"]), ValueError, "2 ids for 1"),
        (lambda s: s.add_texts(["a"], [{}, {}]), ValueError, "2 metadatas for 1"),
        (lambda s: s.add_texts(["a"], [{1: 2}]), TypeError, "1 in row 0"),
        (lambda s: s.add_texts(["a", "b"], [{}, {"x": {1}}]), TypeError, "'x' of row 1"),
        (lambda s: s.delete(), ValueError, "ids or a filter"),
        (lambda s: s.delete(["1"], where={"n": 5}), TypeError, "where"),
        (lambda s: s.similarity_search("q", filter=len), TypeError, "must be a dict"),
        (lambda s: s.max_marginal_relevance_search("q", lambda_mult=2), ValueError, "lambda_mult"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, error, message):
    store = shop()
    with pytest.raises(error, match=message):
        call(store)
    assert [each.page_content for each in store.get_by_ids(store.index.ids())] == TEXTS


def test_what_cannot_serve_is_refused(tmp_path):
    with pytest.raises(ValueError, match="marginal relevance needs the original"):
        shop(store=None).max_marginal_relevance_search("q")
    shop().save(tmp_path / "store")
    with pytest.raises(ValueError, match="8"):
        JlannVectorStore.load(tmp_path / "store", Narrow()).similarity_search("q")
    built(np.eye(3)).save(tmp_path / "plain")
    with pytest.raises(ValueError, match="no documents"):
        JlannVectorStore.load(tmp_path / "plain", MODEL)
