"""LangChain's own tests of a vector store. They need the `conformance` extra."""

import pytest
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from jlann.integrations.langchain import JlannVectorStore


class TestJlannVectorStore(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self):
        return JlannVectorStore(self.get_embeddings())
