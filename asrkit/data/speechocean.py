"""The importer for speechocean762: children and adults who are learning English (OpenSLR 101).

train/, test/             Kaldi data directories, with spk2age and spk2gender
resource/lexicon.txt      the pronunciations of their words

Zhang et al. (2021), "speechocean762: an open-source non-native English speech corpus for
pronunciation assessment".
"""

import logging
import re
from functools import partial
from pathlib import Path

from asrkit.data.forms.kaldi import kaldi_file, list_kaldi
from asrkit.data.listed import ListedCorpus, Made
from asrkit.errors import require
from asrkit.io.atomic import write_text
from asrkit.io.text import read_lines

logger = logging.getLogger(__name__)

_TEST_SHARE = 0.2


def list_speechocean(root: Path) -> ListedCorpus:
    """Without the folder test, the set "test" is taken from the training speakers."""
    root = next((x for x in (root / "speechocean762",) if x.is_dir()), root)
    folders = [root / name for name in ("train", "test") if kaldi_file(root / name, "wav.scp")]
    require(
        root / "train" in folders,
        f"{root}: there is no train/wav.scp. Give the folder that holds train, test and WAVE.",
    )
    sets = {folder.name: list_kaldi(folder, needs_text=True) for folder in folders}
    made = {}
    if (lexicon := root / "resource/lexicon.txt").is_file():
        made["lexicon"] = Made(partial(_write_lexicon, lexicon), (lexicon,))
    if "test" not in sets:
        logger.warning("%s: there is no folder test, so a fifth of train is tested on.", root)
    return ListedCorpus(sets, made, 0.0 if "test" in sets else _TEST_SHARE)


def _write_lexicon(source: Path, target: Path) -> None:
    """Without stress marks, which it lacks on many stressed vowels: MADE is M EY0 D."""
    lines = (re.sub(r"(?<=\s[A-Z]{2})[012]\b", "", line) for _, line in read_lines(source))
    write_text(target, "".join(f"{line}\n" for line in lines))
