"""The importer for a corpus such as FBK's ChildIt: Italian children reading, with their words.

No description of ChildIt's files is published, and nor is its split. So this assumes only sets in
folders, each in any form that asrkit reads.
"""

import logging
from pathlib import Path

from asrkit.data.forms.detection import list_corpus
from asrkit.data.listed import ListedCorpus
from asrkit.errors import require

logger = logging.getLogger(__name__)

_FOLDERS = {"train": ("train", "training"), "dev": ("dev",), "test": ("test", "testing")}
_TEST_SHARE = 0.25


def list_childit(root: Path) -> ListedCorpus:
    """Without a folder of test speech, the set "test" is taken from the training speakers."""
    below = {path.name.lower(): path for path in root.glob("*") if path.is_dir()}
    folders = {
        name: below[each] for name in _FOLDERS for each in _FOLDERS[name][::-1] if each in below
    }
    require(
        "train" in folders or not folders,
        f"{root}: it has a folder for the set {min(folders, default='')}, but none named train. "
        "Move the training speech into one.",
    )
    folders = folders or {"train": root}
    sets = {name: list_corpus(folder, needs_text=True) for name, folder in folders.items()}
    if "test" in sets:
        return ListedCorpus(sets)
    logger.warning(
        "%s: there is no folder named test, so about %.0f%% of the speech is kept for testing. "
        "To choose it yourself, put the speech in folders named train and test.",
        root,
        100 * _TEST_SHARE,
    )
    return ListedCorpus(sets, test_share=_TEST_SHARE)
