"""Keeping an unpacked model in the user's cache."""

import hashlib
import logging
import shutil
import zlib
from contextlib import suppress
from pathlib import Path

from filelock import FileLock

from asrkit.errors import require
from asrkit.io.atomic import write_bytes
from asrkit.io.user_cache import in_user_cache, mark_used
from asrkit.model.folder import LEXICON_FILE, MODEL_FILE, PARAMETERS_FILE, SEARCH_FILE
from asrkit.model.ready.packing import cmudict_file, unpack

logger = logging.getLogger(__name__)

_VERSION = b"2"
_FILES = MODEL_FILE, PARAMETERS_FILE, LEXICON_FILE, SEARCH_FILE


def unpacked(packed: Path) -> Path:
    """The model's folder. Another release of the model or of the dictionary gets another."""
    dictionary, digest = cmudict_file(), hashlib.sha256(packed.read_bytes())
    require(
        digest.hexdigest().encode() == packed.with_suffix(".sha256").read_bytes().strip(),
        f"{packed}: this is damaged, as its checksum is wrong. Install asrkit again.",
    )
    digest.update(_VERSION + dictionary.read_bytes())

    def fill(root: Path) -> Path:
        folder = root / digest.hexdigest()[:16] / packed.stem
        if not _is_sound(folder):
            folder.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(folder.with_suffix(".lock")):
                if not _is_sound(folder):
                    logger.info("unpacking %s into %s", packed.stem, folder)
                    shutil.rmtree(folder, ignore_errors=True)
                    folder.mkdir()
                    unpack(packed, dictionary, folder)
                    write_bytes(folder.with_suffix(".crc32"), _checksums(folder))
        mark_used(folder.parent)
        return folder

    return in_user_cache("models", fill)


def _is_sound(folder: Path) -> bool:
    with suppress(OSError):
        return folder.with_suffix(".crc32").read_bytes() == _checksums(folder)
    return False


def _checksums(folder: Path) -> bytes:
    return b"".join(b"%08x\n" % zlib.crc32((folder / name).read_bytes()) for name in _FILES)
