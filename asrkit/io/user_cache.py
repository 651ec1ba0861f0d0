"""Where results are kept that belong to no run."""

import os
from pathlib import Path

import platformdirs


def user_cache(name: str) -> Path:
    """A folder of that name under `$ASRKIT_CACHE`, or else under the user's cache folder."""
    root = os.environ.get("ASRKIT_CACHE") or platformdirs.user_cache_dir("asrkit")
    return Path(os.path.expanduser(root)) / name  # noqa: PTH111, since Path's raises without a home
