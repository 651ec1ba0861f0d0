"""`asrkit serve`: a recognizer as a service."""

import asyncio
import os
from argparse import Namespace
from importlib.util import find_spec

from asrkit.cli.flags import read_classes, read_words
from asrkit.errors import AsrkitError, require
from asrkit.kernels.parallel import thread_budget
from asrkit.lm.grammars.automaton import Automaton
from asrkit.recognizer.recognizer import Recognizer
from asrkit.serve.access import TOKEN_VARIABLE, Access
from asrkit.serve.dialogue import Settings
from asrkit.serve.rehearsal import rehearse


def main(options: Namespace) -> int:
    require(find_spec("aiohttp"), "serving needs aiohttp. Install it: pip install 'asrkit[serve]'")
    require(hasattr(os, "fork"), "serving needs a system that can fork. On Windows, use WSL.")
    from asrkit.serve.server import Server
    from asrkit.serve.workers import Workers

    access = Access(options.host, os.environ.get(TOKEN_VARIABLE, "").strip(), options.origin)
    require(0 <= options.port < 1 << 16, f"--port is {options.port}. Give one up to 65535.")
    for flag in "connections", "idle_seconds":
        require(getattr(options, flag) > 0, f"--{flag.replace('_', '-')} must be more than 0.")
    classes = read_classes(options, may_guess=True)
    settings = Settings(classes=classes).changed({"sample_rate": options.sample_rate})
    with thread_budget(1):  # a thread does not live through a fork
        recognizer = _load(options, classes)
        rehearse(recognizer, settings)
        workers = Workers(recognizer, settings)
    try:
        asyncio.run(
            Server(workers, access, options.connections, options.idle_seconds).run(options.port)
        )
    except OSError as error:
        raise AsrkitError(
            f"cannot listen at {options.host}, port {options.port}: {error.strerror}. "
            "Choose another with --host or --port."
        ) from error
    finally:
        workers.close()
    return 0


def _load(options: Namespace, classes: dict[str, Automaton]) -> Recognizer:
    require(options.grammar or options.reject is None, "--reject needs --grammar FILE.")
    require(options.lm or not options.slot, "--slot needs --lm ARPA.")
    recognizer = Recognizer.load(options.model)
    if options.grammar:
        grammar = read_words(options.grammar, may_guess=True)
        recognizer = recognizer.with_grammar(grammar, reject=options.reject or 0.0)
    elif options.text:
        recognizer = recognizer.with_text(options.text)
    elif options.lm:
        recognizer = recognizer.with_lm(options.lm, slots=[*options.slot, *classes])
    for name, entries in classes.items():
        recognizer = recognizer.with_class(name, entries)
    return recognizer
