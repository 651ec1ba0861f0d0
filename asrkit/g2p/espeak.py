"""Pronunciations in IPA by the rules of eSpeak NG, which has over a hundred languages.

The library changes its process's locale, so it runs in a process of its own: this module.
"""

import ctypes
import json
import re
import subprocess
import sys
from collections.abc import Sequence
from importlib.util import find_spec

from asrkit.errors import require

# From the library's header, speak_lib.h.
_OUTPUT_SYNCHRONOUS, _INITIALIZE_DONT_EXIT = 2, 0x8000
CHARACTERS_UTF8 = 1
_IPA_WITH_SPACES = 0x02 | ord(" ") << 8
_NO_PHONES = re.compile(r"\([\w-]+\)|[\u02c8\u02cc_-]")  # a change of language, stress and links


def is_installed() -> bool:
    return find_spec("espeakng_loader") is not None


def run_module(module: str, request: object, extra: str, advice: str) -> bytes:
    """What a module prints that is given the request as JSON. `extra` is what installs eSpeak."""
    require(is_installed(), f"this needs eSpeak NG. Install it: pip install 'asrkit[{extra}]'")
    command = [sys.executable, "-m", module]
    result = subprocess.run(command, input=json.dumps(request).encode(), capture_output=True)
    cause = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    require(result.returncode == 0, f"eSpeak NG failed ({cause or result.returncode}). {advice}")
    return result.stdout


def load_library() -> tuple[ctypes.CDLL, int]:
    """The library, ready to use, and the sample rate of its voices."""
    import espeakng_loader

    library, data = ctypes.CDLL(espeakng_loader.get_library_path()), espeakng_loader.get_data_path()
    rate = library.espeak_Initialize(_OUTPUT_SYNCHRONOUS, 0, data.encode(), _INITIALIZE_DONT_EXIT)
    if rate <= 0:
        sys.exit(f"its voices could not be loaded from {data}")
    return library, rate


def spoken_phones(words: Sequence[str], language: str) -> list[tuple[str, ...]]:
    """The phones of each word, without stress. It reads numbers and signs too."""
    advice = "Give a language's code that it has, such as es, de or pt-br."
    require(re.fullmatch(r"[A-Za-z0-9_-]{2,30}", language), f'"{language}" is no code. {advice}')
    request = language.lower().replace("_", "-"), list(words)
    spoken = json.loads(run_module(__name__, request, "languages", advice))
    return [tuple(_NO_PHONES.sub("", each).split()) for each in spoken]


def _serve() -> None:
    language, words = json.load(sys.stdin)
    library = load_library()[0]
    wanted = (ctypes.c_char_p * 6)(None, language.encode())  # an espeak_VOICE of that language
    if library.espeak_SetVoiceByName(language.encode()) and library.espeak_SetVoiceByProperties(
        wanted
    ):
        sys.exit(f"it has no language {language}")
    library.espeak_TextToPhonemes.restype = ctypes.c_char_p

    def phones(word: str) -> str:
        text, clauses = ctypes.c_char_p(encoded := word.encode(errors="replace")), list[bytes]()
        while text.value and len(clauses) < len(encoded):
            clauses.append(
                library.espeak_TextToPhonemes(ctypes.byref(text), CHARACTERS_UTF8, _IPA_WITH_SPACES)
            )
        return b" ".join(filter(None, clauses)).decode(errors="replace")

    json.dump(list(map(phones, words)), sys.stdout)


if __name__ == "__main__":
    _serve()
