import hashlib
import http.server
import threading

import pytest

from benchmarks_slicot import data

NAME, CONTENT = "slicot/sample.mat", b"the bytes of a model"


@pytest.fixture
def server():
    """A server on loopback that has CONTENT at /good, other bytes at /changed, and nothing else."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            body = {"/good": CONTENT, "/changed": b"something else"}.get(self.path)
            self.send_response(200 if body else 404)
            self.end_headers()
            self.wfile.write(body or b"")

        def log_message(self, *arguments):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as instance:
        instance.requests = requests
        threading.Thread(target=instance.serve_forever, args=(0.01,), daemon=True).start()
        yield instance
        instance.shutdown()


@pytest.fixture
def publish(server, allow_download, tmp_path, monkeypatch):
    """A function that says at which path of the server NAME is to be had."""
    monkeypatch.delenv("MOR_FIT_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(data, "_cache_folder", lambda: tmp_path / "cache")

    def publish(path):
        url = f"http://127.0.0.1:{server.server_port}/{path}"
        allow_download[NAME] = data.Remote(url, hashlib.sha256(CONTENT).hexdigest())
        return url

    return publish


def test_file_is_downloaded_once(publish, server):
    publish("good")
    assert data.fetch(NAME).read_bytes() == CONTENT
    assert data.fetch(NAME).read_bytes() == CONTENT
    assert server.requests == ["/good"]


def test_damaged_copy_is_replaced(publish):
    publish("good")
    data.fetch(NAME).write_bytes(CONTENT[:5])
    assert data.fetch(NAME).read_bytes() == CONTENT


def test_data_folder_comes_first(publish, server, tmp_path, monkeypatch):
    publish("good")
    monkeypatch.setenv("MOR_FIT_DATA", str(tmp_path))
    (tmp_path / "slicot").mkdir()
    (tmp_path / NAME).write_bytes(CONTENT)
    assert data.fetch(NAME) == tmp_path / NAME
    assert server.requests == []


@pytest.mark.parametrize("path", ["changed", "absent"])
def test_failed_download_keeps_nothing_and_says_what_to_put_where(
    publish, path, tmp_path, monkeypatch
):
    url = publish(path)
    with pytest.raises(FileNotFoundError, match="set MOR_FIT_DATA"):
        data.fetch(NAME)
    monkeypatch.setenv("MOR_FIT_DATA", str(tmp_path / "mine"))
    with pytest.raises(FileNotFoundError) as caught:
        data.fetch(NAME)
    assert f"Get {url} and save it as {tmp_path / 'mine' / NAME}" in str(caught.value)
    assert not [file for file in tmp_path.rglob("*") if file.is_file()]


def test_unknown_file_is_refused():
    with pytest.raises(ValueError, match="not a known data file"):
        data.fetch("slicot/nothing.mat")


@pytest.mark.parametrize("name", data.REMOTES)
def test_pinned_checksum_is_the_files(name, data_file):
    assert hashlib.sha256(data_file(name).read_bytes()).hexdigest() == data.REMOTES[name].sha256


@pytest.mark.parametrize(
    ("required", "outcome"), [("", pytest.skip.Exception), ("1", pytest.fail.Exception)]
)
def test_absent_file_skips_a_test_unless_required(required, outcome, data_file, monkeypatch):
    monkeypatch.setenv("MOR_FIT_REQUIRE_DATA", required)
    monkeypatch.setattr(data, "REMOTES", {NAME: data.Remote("", "")})
    for needs_file in (data.fetch, data_file):
        with pytest.raises(outcome, match=f"needs the data file {NAME}"):
            needs_file(NAME)
