"""A recipe without `corpus.root` fetches its corpus, here from a server of the test's own."""

import hashlib
import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from tests.recipes.harness import asrkit, scores


class Handler(SimpleHTTPRequestHandler):
    def log_request(self, *arguments):
        self.server.requests.append(self.path)


@pytest.fixture
def server(tiny_corpus, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    shutil.make_archive(tmp_path / "site/an4", "gztar", tiny_corpus.parent, tiny_corpus.name)
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path / "site")) as server:
        server.requests = []
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def run(server, tmp_path):
    def run(names, *overrides):
        urls = ",".join(f"'http://127.0.0.1:{server.server_port}/{name}'" for name in names)
        local = f"corpus.urls=[{urls}]", f"corpus.download_dir={tmp_path / 'downloads'}"
        brief = "until=mono", "stages.mono.iterations=5"
        return asrkit("run", "recipe=an4", f"out={tmp_path / 'out'}", *local, *brief, *overrides)

    return run


def test_the_corpus_is_fetched_once_from_the_first_mirror_that_has_it(run, server, tmp_path):
    checksum = hashlib.sha256((tmp_path / "site/an4.tar.gz").read_bytes()).hexdigest()
    arguments = ["gone.tar.gz", "an4.tar.gz"], f"corpus.sha256={checksum}"
    assert "Trying the next mirror" in run(*arguments).succeeded().messages
    assert scores(tmp_path / "out", "mono")["wer"] < 15
    assert (tmp_path / "downloads/an4").is_dir()
    assert run(*arguments).succeeded().steps_run == set()
    assert server.requests == ["/gone.tar.gz", "/an4.tar.gz"]


def test_a_failed_download_says_what_to_do(run):
    run(["gone.tar.gz"]).refused("gone.tar.gz", "corpus.root=DIR")
    run(["an4.tar.gz"], f"corpus.sha256={'0' * 64}").refused("checksum", "corpus.root=DIR")
    run([]).refused("no corpus to download", "corpus.root=DIR")
