import gzip
import io
import tarfile
import zipfile

import pytest

import jlann
from tests.brute_force import assert_same, blobs


class Trickle(io.RawIOBase):
    """Like a socket: it cannot seek, and moves a few bytes at a time."""

    def __init__(self, content=b""):
        self.held = io.BytesIO(content)

    readable = writable = lambda self: True

    def write(self, content):
        return self.held.write(bytes(content)[:100])

    def readinto(self, room):
        return self.held.readinto(memoryview(room)[:100])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    index, path = jlann.Index(), tmp_path_factory.mktemp("saved") / "index"
    index.add(blobs(50, 8), metadata={"s": list("ab") * 25})
    index.save(path)
    return index, path


def test_any_binary_stream_gets_the_files_bytes_and_stays_open(saved):
    index, path = saved
    plain, raw, packed = io.BytesIO(), Trickle(), io.BytesIO()
    plain.write(b"head")
    with gzip.open(packed, "wb") as zipped:
        for stream in (plain, raw, zipped):
            index.save(stream)
            assert not stream.closed
    contents = [plain.getvalue()[4:], raw.held.getvalue(), gzip.decompress(packed.getvalue())]
    assert contents == [path.read_bytes()] * 3


def test_any_binary_stream_can_be_loaded(saved, tmp_path):
    index, path = saved
    content, later = path.read_bytes(), io.BytesIO(b"head" + path.read_bytes())
    later.seek(4)
    with tarfile.open(tmp_path / "t", "w") as tar, zipfile.ZipFile(tmp_path / "z", "w") as archive:
        tar.add(path, "index")
        archive.write(path, "index")
    with (
        open(path, "rb") as file,
        tarfile.open(tmp_path / "t") as tar,
        zipfile.ZipFile(tmp_path / "z") as archive,
    ):
        streams = [file, later, Trickle(content), tar.extractfile("index"), archive.open("index")]
        for stream in streams:
            loaded, options = jlann.load(stream), {"queries": blobs(3, 8), "where": {"s": "b"}}
            assert not stream.closed
            stream.close()
            assert_same(loaded.search(**options), index.search(**options))


def test_a_stream_that_cannot_serve_is_refused(saved):
    index, path = saved
    for call in (index.save, jlann.load):
        with pytest.raises(TypeError, match="binary"):
            call(io.StringIO())
    with pytest.raises(ValueError, match="needs a path"):
        jlann.load(io.BytesIO(path.read_bytes()), mmap=True)
    with pytest.raises(jlann.FormatError, match="cut off"):
        jlann.load(Trickle(path.read_bytes()[:-9]))
