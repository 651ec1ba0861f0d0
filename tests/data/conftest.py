import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import soundfile


@pytest.fixture
def make_sphinx(tmp_path):
    """Writes a training set in the Sphinx layout; by default, with a WAV file for each fileid."""

    def make(fileids, transcripts, audio=None):
        root = tmp_path / "my corpus [é=1,2]"
        (root / "etc").mkdir(parents=True, exist_ok=True)
        (root / "etc/db_train.fileids").write_text("\n".join(fileids), encoding="utf-8")
        (root / "etc/db_train.transcription").write_text("\n".join(transcripts), encoding="utf-8")
        samples = 0.3 * np.sin(np.arange(8000) / 10)
        for name in [f"{fileid}.wav" for fileid in fileids] if audio is None else audio:
            path = root / "wav" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            container = "NIST" if path.suffix == ".sph" else None
            soundfile.write(path, samples, 16000, "PCM_16", format=container)
        return root

    return make


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path[1:]
        self.server.requests.append(name)
        if name == "silent":
            time.sleep(0.5)
        elif name not in self.server.files:
            self.send_error(404)
        else:
            content = self.server.files[name]
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[:50] if name == "dropped" else content)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests = {}, []
        server.urls = lambda *names: [f"http://127.0.0.1:{server.server_port}/{n}" for n in names]
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()
