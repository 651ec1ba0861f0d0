"""The models that come with asrkit, which are unpacked into the user's cache when first named."""

import logging
import os
from pathlib import Path

logger = logging.getLogger(__name__)

ENGLISH, LARGE_ENGLISH = "en-us", "en-us-large"
PACKED_LM = Path(__file__).with_name("english-lm.safetensors")  # which both decode with


def packed_file(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.safetensors")


def find_model(name: str | os.PathLike[str]) -> Path:
    """The folder of a model. A user's own one goes before a ready one of the same name."""
    folder = Path(name)
    if str(folder) not in (ENGLISH, LARGE_ENGLISH) or (folder / "model.json").exists():
        return folder
    if own := [*folder.glob("model/model.json"), *sorted(folder.glob("*/model/model.json"))]:
        logger.warning("%s names the ready model. For your own, give %s.", folder, own[0].parent)
    # Imported only now, since commands that take no model must start without torch.
    from asrkit.model.ready.packing import unpacked

    return unpacked(packed_file(folder.name))
