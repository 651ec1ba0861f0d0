"""`asrkit serve` under load, over loopback, with its clients on the same cores.

    python -m benchmarks.serving live mini_librispeech/dev-clean-2 --streams 20 50
    python -m benchmarks.serving churn mini_librispeech/dev-clean-2 --connections 1000

`live` keeps that many clients talking in real time, each in one connection an utterance. A delay
counts from when the last sample was due. In `churn`, every other connection misbehaves.
"""

import argparse
import asyncio
import json
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from websockets import ConnectionClosed
from websockets.asyncio.client import connect

from asrkit.io.audio import read_audio
from asrkit.scoring.error_rate import score
from benchmarks.comparing import RATE, read_part

_CHUNK_SECONDS, _IDLE_SECONDS = 0.1, 2
_CHUNK_BYTES = round(2 * RATE * _CHUNK_SECONDS)
_CONFIG, _EOF = json.dumps({"config": {"sample_rate": RATE}}), '{"eof" : 1}'


class Running(NamedTuple):
    address: str  # HOST:PORT
    process: subprocess.Popen[str]

    def megabytes(self) -> float:
        """The memory of all its processes, in which a shared page counts once."""
        first, total = psutil.Process(self.process.pid), 0
        for each in first, *first.children(recursive=True):
            with suppress(psutil.Error):
                total += each.memory_full_info().pss
        return total / 1e6


@contextmanager
def serving(*arguments: object, **how: Any) -> Iterator[Running]:
    """`asrkit serve` on a free port. `how` goes to `Popen`."""
    command = [sys.executable, "-m", "asrkit", "serve", "--port", "0", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **how) as process:
        try:
            said = ""
            while not (found := re.search(r"listening at ws://(\S+)", said)):
                line = process.stderr and process.stderr.readline()
                assert line, said
                said += line
            yield Running(found[1], process)
        finally:
            process.terminate()


async def talk(address: str, audio: bytes, is_live: bool = False) -> tuple[str, float]:
    """The words, and the seconds from the end of the audio to the last of them."""
    async with connect(f"ws://{address}", proxy=None) as server:
        start = time.perf_counter()
        await server.send(_CONFIG)
        for first in range(0, len(audio), _CHUNK_BYTES):
            end = start + min(first + _CHUNK_BYTES, len(audio)) / 2 / RATE * is_live
            await asyncio.sleep(max(end - time.perf_counter(), 0))
            await server.send(audio[first : first + _CHUNK_BYTES])
        await server.send(_EOF)
        texts = []
        async for reply in server:
            texts.append(json.loads(reply).get("text", ""))
            delay = time.perf_counter() - end
    return " ".join(filter(None, texts)), delay


async def live(
    server: Running,
    speech: dict[str, bytes],
    said: dict[str, list[str]],
    count: int,
    seconds: float,
) -> None:
    async def client(number: int) -> None:
        await asyncio.sleep(3 * number / count)
        while time.perf_counter() < stop:
            name = next(names)
            text, delay = await talk(server.address, speech[name], is_live=True)
            heard[name] = text.split()
            delays.append(1000 * delay)

    async def memory() -> float:
        await asyncio.sleep(seconds)
        return await asyncio.to_thread(server.megabytes)

    names, stop = cycle(speech), time.perf_counter() + seconds
    heard, delays = dict[str, list[str]](), list[float]()
    megabytes, *_ = await asyncio.gather(memory(), *map(client, range(count)))
    wer = score({name: said[name] for name in heard}, heard).wer
    median, most = np.percentile(delays, [50, 95])
    print(
        f"{count} streams: {len(delays)} utterances, WER {wer:.2f}; the last result comes after "
        f"{median:.0f} ms, and for 95% within {most:.0f}; {megabytes:.0f} MB"
    )


async def misbehave(address: str, audio: bytes, kind: int) -> None:
    if kind < 2:  # no HTTP, or a request that never ends
        reader, writer = await asyncio.open_connection(*address.split(":"))
        writer.write([audio[:999], b"GET / HTTP/1.1\r\nHost:"][kind])
        with suppress(ConnectionError):
            await reader.read()
        writer.close()
        return
    bad = "{", '{"config": {"grammar": "public <a> = (;"}}', bytes(2 << 20)
    with suppress(ConnectionClosed):
        async with connect(f"ws://{address}", proxy=None) as server:
            await server.send(audio[:20_001])
            if kind == 2:
                server.transport.abort()
            elif kind > 3:  # and 3 stalls
                await server.send(bad[kind - 4])
            async for _ in server:
                pass


async def churn(server: Running, speech: dict[str, bytes], count: int) -> None:
    clips = [audio[: 3 * RATE] for audio in list(speech.values())[:25]]
    expected = [(await talk(server.address, clip))[0] for clip in clips]
    changed, bad = 0, []
    for number in range(count // 2):
        clip, text = clips[number % len(clips)], expected[number % len(clips)]
        bad.append(asyncio.create_task(misbehave(server.address, clip, number % 7)))
        changed += (await talk(server.address, clip))[0] != text
        if (number + 1) % max(count // 10, 1) == 0:
            await asyncio.gather(*bad)
            print(f"{2 * number + 2} connections: {server.megabytes():.0f} MB, {changed} changed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", choices=["live", "churn"])
    parser.add_argument("corpus", type=Path, help="a part of LibriSpeech")
    parser.add_argument("--model", default="en-us")
    parser.add_argument("--streams", type=int, nargs="+", default=[20])
    parser.add_argument("--seconds", type=float, default=40)
    parser.add_argument("--connections", type=int, default=1000)
    options = parser.parse_args()
    files, said = read_part(options.corpus)
    speech = {x.stem: (32767 * read_audio(x, RATE)).astype("<i2").tobytes() for x in files[::4]}
    with serving(options.model, "--idle-seconds", _IDLE_SECONDS) as server:
        if options.trial == "churn":
            asyncio.run(churn(server, speech, options.connections))
        for count in options.streams if options.trial == "live" else ():
            asyncio.run(live(server, speech, said, count, options.seconds))


if __name__ == "__main__":
    main()
