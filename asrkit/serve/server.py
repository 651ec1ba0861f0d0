"""The server's network side: it admits clients, bounds them, and passes their messages on."""

import asyncio
import json
import logging
import signal
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

from aiohttp import WSCloseCode, WSMessage, WSMsgType, web

from asrkit.errors import AsrkitError, require
from asrkit.serve import limits
from asrkit.serve.access import Access
from asrkit.serve.workers import AUDIO, FILE_NAME, FILE_PART, LAST_REPLY, TEXT, Worker, Workers

logger = logging.getLogger(__name__)

Result = TypeVar("Result")
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_EOF = WSMessage(WSMsgType.TEXT, '{"eof": 1}', None)
_CORS = {"Access-Control-Allow-Headers": "Authorization, Content-Type", "Vary": "Origin"}
_STOPPING_SECONDS = 30  # for files that are being transcribed


class _Refusal(AsrkitError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Server:
    """`connections` counts streams and files together."""

    def __init__(self, workers: Workers, access: Access, connections: int, idle: float) -> None:
        self._workers, self._access = workers, access
        self._most, self._idle, self._open = connections, idle, 0
        self._is_stopping = False
        self._listening: set[asyncio.Future[WSMessage]] = set()  # for a client's next message
        self._unheard: dict[object, asyncio.TimerHandle] = {}  # connections without a request

    async def run(self, port: int) -> None:
        """Serve until SIGTERM or SIGINT, and then finish what is open."""
        app = web.Application(middlewares=[self._admit])
        app.router.add_get("/ready", self._ready)
        app.router.add_post("/transcribe", self._transcribe)
        app.router.add_get("/{path:.*}", self._stream)  # vosk-server takes any path
        runner = web.AppRunner(
            app,
            access_log=None,  # an address may hold the token
            logger=logging.Logger("unheard", logging.CRITICAL),  # and so may a malformed request
            handler_cancellation=True,
            shutdown_timeout=_STOPPING_SECONDS,
            auto_decompress=False,
        )
        await runner.setup()
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        for number in signal.SIGTERM, signal.SIGINT:
            loop.add_signal_handler(number, stop.set)
        listener = await loop.create_server(lambda: self._connect(runner), self._access.host, port)
        host, port = listener.sockets[0].getsockname()[:2]
        logger.info("listening at ws://%s:%d", f"[{host}]" if ":" in host else host, port)
        await stop.wait()
        listener.close()
        self._is_stopping = True
        for each in self._listening:
            each.cancel()
        deadline = loop.time() + _STOPPING_SECONDS
        while self._open and loop.time() < deadline:  # aiohttp would read no more from them
            await asyncio.sleep(0.05)
        await runner.cleanup()

    def _connect(self, runner: web.AppRunner) -> web.RequestHandler:
        """A new connection, which is closed if its request is late."""

        def drop() -> None:
            del self._unheard[connection]
            connection.force_close()

        assert runner.server is not None
        connection = runner.server()
        loop = asyncio.get_running_loop()
        self._unheard[connection] = loop.call_later(limits.REQUEST_SECONDS, drop)
        return connection

    @web.middleware
    async def _admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if timer := self._unheard.pop(request.protocol, None):
            timer.cancel()
        origin, headers = request.headers.get("Origin"), {}
        bearer = request.headers.get("Authorization", "").partition(" ")[2]
        try:
            if not self._access.trusts(origin, request.host):
                raise _Refusal(403, "this page's origin is not allowed. Name it with --origin.")
            headers = _CORS | {"Access-Control-Allow-Origin": origin} if origin else {}
            if request.method == "OPTIONS":
                response: web.StreamResponse = web.Response(status=204)
            elif request.path == "/ready" or self._access.admits(
                request.query.get("token", bearer)
            ):
                response = await handler(request)
            else:
                raise _Refusal(401, "the token is wrong. Send it as a Bearer, or as ?token=.")
        except web.HTTPException as error:
            advice = "Open a WebSocket, POST a file to /transcribe, or GET /ready."
            response = web.json_response({"error": advice}, status=error.status)
        except AsrkitError as error:
            status = error.status if isinstance(error, _Refusal) else 400
            response = web.json_response({"error": str(error)}, status=status)
        if not response.prepared:
            response.headers.update(headers)
        response.force_close()
        return response

    async def _ready(self, request: web.Request) -> web.Response:
        is_ready = self._workers.is_alive and not self._is_stopping
        return web.json_response({"ready": is_ready}, status=200 if is_ready else 503)

    @asynccontextmanager
    async def _worker(self) -> AsyncIterator[Worker]:
        if self._is_stopping or not self._workers.is_alive:
            raise _Refusal(503, "the server is stopping. Try again later.")
        if self._open >= self._most:
            raise _Refusal(503, f"all {self._most} connections are in use. Try again later.")
        self._open += 1
        try:
            async with self._workers.start() as worker:
                yield worker
        finally:
            self._open -= 1

    async def _in_time(self, waiting: Awaitable[Result]) -> Result:
        try:
            return await asyncio.wait_for(waiting, self._idle)
        except asyncio.TimeoutError:
            raise _Refusal(408, f"the client was idle for {self._idle:g} s.") from None

    async def _transcribe(self, request: web.Request) -> web.Response:
        too_large = _Refusal(413, f"a file may have {limits.UPLOAD_BYTES >> 20} MiB. Divide it.")
        if (request.content_length or 0) > limits.UPLOAD_BYTES:
            raise too_large
        require(
            not request.content_type.startswith("multipart/"),
            "send the file itself as the body, as with: curl --data-binary @FILE",
        )
        async with self._worker() as worker:
            size = 0
            while part := await self._in_time(request.content.read(limits.MESSAGE_BYTES)):
                if (size := size + len(part)) > limits.UPLOAD_BYTES:
                    raise too_large
                await worker.ask(FILE_PART, part)
            name = request.query.get("name") or "audio"
            _, text = await worker.ask(FILE_NAME, name.encode(errors="replace"))
        return web.Response(text=text, content_type="application/json")

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        client = web.WebSocketResponse(
            timeout=limits.FAREWELL_SECONDS,
            protocols=["ws"],  # as Asterisk asks
            compress=False,
            max_msg_size=limits.MESSAGE_BYTES + 1,
        )
        if not client.can_prepare(request):
            raise web.HTTPNotFound
        async with self._worker() as worker:
            await client.prepare(request)
            try:
                await self._converse(client, worker)
                code = WSCloseCode.GOING_AWAY if self._is_stopping else WSCloseCode.OK
            except ConnectionError:
                return client
            except AsrkitError as error:
                code = WSCloseCode.POLICY_VIOLATION
                await _briefly(client.send_str(json.dumps({"error": str(error)})))
        await _briefly(client.close(code=code))
        return client

    async def _converse(self, client: web.WebSocketResponse, worker: Worker) -> None:
        while (message := await self._next(client)).type in (WSMsgType.BINARY, WSMsgType.TEXT):
            if message.type == WSMsgType.BINARY:
                kind, reply = await worker.ask(AUDIO, message.data)
            else:
                require(
                    len(message.data) <= limits.GRAMMAR_CHARACTERS,
                    f"a config may have {limits.GRAMMAR_CHARACTERS:,} characters. Shorten it.",
                )
                kind, reply = await worker.ask(TEXT, message.data.encode())
            if reply:
                await self._in_time(client.send_str(reply))
            if kind == LAST_REPLY:
                return

    async def _next(self, client: web.WebSocketResponse) -> WSMessage:
        """The client's next message. When the server stops, its audio ends."""
        if self._is_stopping:
            return _EOF
        self._listening.add(listening := asyncio.ensure_future(client.receive()))
        try:
            await self._in_time(asyncio.wait([listening]))
            return _EOF if listening.cancelled() else listening.result()
        finally:
            self._listening.remove(listening)
            listening.cancel()


async def _briefly(farewell: Awaitable[object]) -> None:
    with suppress(ConnectionError, asyncio.TimeoutError):
        await asyncio.wait_for(farewell, limits.FAREWELL_SECONDS)
