"""`asrkit serve` as its clients meet it, over loopback. The clients use other libraries than it."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import psutil
import pytest
import soundfile
from websockets import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from asrkit import Recognizer
from asrkit.serve import limits
from benchmarks.serving import serving
from tests.recipes.harness import asrkit, audio_of, said

RATE, TOKEN = 16000, "0123456789abcdef0123"
EOF = '{"eof" : 1}'


@pytest.fixture(scope="module")
def model(tiny_run):
    return tiny_run / "tri3/model"


@pytest.fixture(scope="module")
def server(model):
    with serving(model, "--sample-rate", RATE, "--origin", "https://example.org") as running:
        yield running


@pytest.fixture(scope="module")
def guarded(model):
    flags = "--sample-rate", RATE, "--connections", 2, "--idle-seconds", 2
    with serving(model, *flags, env=os.environ | {"ASRKIT_TOKEN": TOKEN}) as running:
        yield running


@pytest.fixture(scope="module")
def audio(tiny_corpus):
    """Two utterances, with a pause between them."""
    names = list(said(tiny_corpus, "test"))[:2]
    first, second = (soundfile.read(audio_of(tiny_corpus, x), dtype="int16")[0] for x in names)
    return np.concatenate([first, np.zeros(2 * RATE, "int16"), second]).tobytes()


@pytest.fixture(scope="module")
def expected(model, audio):
    stream = Recognizer.load(model).stream()
    heard = stream.feed(audio) + stream.finish()
    assert len(heard) == 2
    return heard


def client(server, path="", **more):
    return connect(f"ws://{server.address}{path}", proxy=None, **more)


def talk(server, audio, path="", **more):
    """A reply for each chunk, and one for the end."""
    with client(server, path, **more) as link:
        replies = []
        for message in *(audio[x : x + 3201] for x in range(0, len(audio), 3201)), EOF:
            link.send(message)
            replies.append(json.loads(link.recv(60)))
        assert list(link) == [] and link.close_code == 1000
    return replies


def texts(replies):
    return [each["text"] for each in replies if "text" in each]


def request(server, method, path, body=None, headers=()):
    link = http.client.HTTPConnection(server.address, timeout=60)
    link.request(method, path, body, dict(headers))
    response = link.getresponse()
    return response.status, json.loads(response.read() or "null"), response.headers


def visit(server, path="", **more):
    with client(server, path, **more):
        pass


def refusal(server, path="", **more):
    with pytest.raises(InvalidStatus) as caught:
        visit(server, path, **more)
    return caught.value.response.status_code, json.loads(caught.value.response.body)["error"]


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def workers(server):
    [source] = psutil.Process(server.process.pid).children()
    return source.children()


def test_a_client_gets_the_words_and_times_of_a_stream(server, audio, expected):
    replies = talk(server, audio, "/any/path", subprotocols=["ws"])
    assert texts(replies) == [each.text for each in expected]
    assert any(each.get("partial") for each in replies)
    found = [[x["start"], x["end"], x["conf"]] for each in replies for x in each.get("result", ())]
    wanted = [[x.start, x.end, x.confidence] for each in expected for x in each.words]
    np.testing.assert_allclose(found, wanted, atol=1e-3)


def test_a_page_in_chromium_gets_them_too(browser, server, audio, expected, tmp_path):
    (tmp_path / "index.html").write_text("<title>client</title>")
    (tmp_path / "audio").write_bytes(audio)
    soundfile.write(tmp_path / "a.wav", np.frombuffer(audio, "int16"), RATE)
    script = """async address => {
        const audio = await (await fetch("audio")).arrayBuffer(), texts = [];
        const link = new WebSocket(`ws://${address}`);
        link.onmessage = event => texts.push(JSON.parse(event.data).text);
        link.onopen = () => {
            for (let i = 0; i < audio.byteLength; i += 8192) link.send(audio.slice(i, i + 8192));
            link.send('{"eof" : 1}');
        };
        await new Promise(done => link.onclose = done);
        const body = await (await fetch("a.wav")).blob();
        const file = await fetch(`http://${address}/transcribe`, {method: "POST", body});
        return [texts.filter(Boolean), (await file.json()).text];
    }"""
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        page = browser.new_page()
        page.goto(f"http://127.0.0.1:{site.server_port}/")
        streamed, whole = page.evaluate(script, server.address)
        page.goto((tmp_path / "index.html").as_uri())  # whose origin is "null"
        opens = """address => new Promise(done => {
            const link = new WebSocket(`ws://${address}`);
            link.onopen = () => done(true);
            link.onerror = () => done(false);
        })"""
        assert not page.evaluate(opens, server.address)
        page.close()
        site.shutdown()
    assert streamed == [each.text for each in expected] and whole


def test_a_file_gives_what_the_command_prints(server, model, tiny_corpus):
    path = audio_of(tiny_corpus, "f2-001")
    printed = json.loads(asrkit("transcribe", model, path, "--format", "json").succeeded().output)
    status, found, _ = request(server, "POST", f"/transcribe?name={path.name}", path.read_bytes())
    assert (status, found) == (200, printed)
    status, found, _ = request(server, "POST", f"/transcribe?name={path}", b"no audio")
    assert status == 400 and "not audio" in found["error"]


def test_requests_that_cannot_be_served_say_why(server):
    assert request(server, "GET", "/ready")[:2] == (200, {"ready": True})
    size = {"Content-Length": str(limits.UPLOAD_BYTES + 1)}
    form = {"Content-Type": "multipart/form-data; boundary=x"}
    for arguments, status, advice in (
        (("GET", "/"), 404, "Open a WebSocket"),
        (("PUT", "/transcribe"), 405, "POST a file"),
        (("POST", "/transcribe", None, size), 413, "MiB"),
        (("POST", "/transcribe", b"--x", form), 400, "--data-binary"),
    ):
        found, content, _ = request(server, *arguments)
        assert found == status and advice in content["error"]


def test_only_trusted_pages_may_call(server):
    for origin in "https://example.org", "http://localhost:4200", "http://[::1]:80":
        visit(server, origin=origin)
        headers = request(server, "OPTIONS", "/transcribe", None, {"Origin": origin})[2]
        assert headers["Access-Control-Allow-Origin"] == origin
    for origin in "https://example.org.test", "null", "http://localhost.test", "http://[":
        assert refusal(server, origin=origin)[0] == 403
    rebound = {"Origin": "http://other.test:2700", "Host": "other.test:2700"}
    assert request(server, "POST", "/transcribe", b"x", rebound)[0] == 403


def test_a_token_is_needed_if_one_is_set(guarded, audio, expected):
    assert refusal(guarded)[0] == refusal(guarded, "/?token=é")[0] == 401
    assert request(guarded, "POST", "/transcribe", b"x")[0] == 401
    assert request(guarded, "GET", "/ready")[0] == 200
    by_header = talk(guarded, audio, additional_headers={"Authorization": f"Bearer {TOKEN}"})
    assert by_header == talk(guarded, audio, f"/?token={TOKEN}")
    assert texts(by_header) == [each.text for each in expected]


@pytest.mark.parametrize("token", ["", "short"])
@pytest.mark.parametrize("host", ["0.0.0.0", "", "::"])
def test_it_does_not_start_open_to_other_machines(host, token, monkeypatch, tmp_path):
    monkeypatch.setenv("ASRKIT_TOKEN", token)
    asrkit("serve", tmp_path, "--host", host).refused("ASRKIT_TOKEN")


def test_a_port_that_is_in_use_is_named(server, model):
    port = server.address.split(":")[1]
    command = [sys.executable, "-m", "asrkit", "serve", model, "--port", port]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2 and port in result.stderr and "--port" in result.stderr


def test_too_many_clients_are_refused_and_idle_ones_make_room(guarded):
    path = f"/?token={TOKEN}"
    wait_until(lambda: not workers(guarded))
    with client(guarded, path) as first, client(guarded, path) as second:
        status, message = refusal(guarded, path)
        assert status == 503 and "2 connections" in message
        for each in first, second:
            assert "idle for 2 s" in json.loads(each.recv(30))["error"]
            with pytest.raises(ConnectionClosed):
                each.recv(30)
    visit(guarded, path)


def test_bad_clients_are_told_and_disturb_no_other(server, audio, expected):
    huge = json.dumps({"config": {"phrase_list": ["x" * limits.GRAMMAR_CHARACTERS]}})
    with ExitStack() as stack:
        silent = stack.enter_context(socket.create_connection(server.address.split(":"), 60))
        good = stack.enter_context(client(server, max_queue=None))
        good.send(audio[:20_001])
        for message, code, advice in (
            ("{", 1008, "not JSON"),
            (huge, 1008, "Shorten"),
            (bytes(limits.MESSAGE_BYTES + 1), 1009, None),
        ):
            with client(server) as bad, pytest.raises(ConnectionClosed):
                bad.send(message)
                assert advice in json.loads(bad.recv(60))["error"]
                bad.recv(60)
            assert bad.close_code == code or advice is None
        with client(server) as cut:
            cut.send(audio)
            cut.socket.shutdown(socket.SHUT_RDWR)
        good.send(audio[20_001:])
        good.send(EOF)
        assert texts(map(json.loads, good)) == [each.text for each in expected]
        assert silent.recv(1) == b""
    wait_until(lambda: not workers(server))


def test_a_client_whose_process_is_ended_is_told(server):
    wait_until(lambda: not workers(server))
    with client(server) as link:
        [worker] = workers(server)
        worker.send_signal(signal.SIGALRM)  # as when a grammar takes too long
        link.send(bytes(2))
        assert "more than the server allows" in json.loads(link.recv(60))["error"]


def test_sigterm_finishes_the_open_utterances(model, audio, expected):
    with serving(model, "--sample-rate", RATE, start_new_session=True) as server:
        with client(server) as link:
            link.send(audio)
            replies = [json.loads(link.recv(60))]
            os.killpg(server.process.pid, signal.SIGTERM)
            replies += map(json.loads, link)
        assert texts(replies) == [each.text for each in expected] and link.close_code == 1001
        assert server.process.wait(60) == 0
        assert server.process.stderr.read() == ""
