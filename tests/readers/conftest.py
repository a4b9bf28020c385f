import pytest

from jlann import read_vectors
from jlann.readers.text import records


@pytest.fixture
def read(tmp_path):
    """Write a file and read its vectors."""

    def write_and_read(name, content, **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_vectors(path, **options)

    return write_and_read


@pytest.fixture(params=["python", "kernel"])
def either_parser(request, monkeypatch):
    """Run a test twice: small files go through plain Python, and large ones through the kernel."""
    if request.param == "kernel":
        monkeypatch.setattr(records, "KERNEL_FROM_BYTES", 0)
