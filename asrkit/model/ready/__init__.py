"""The model that comes with asrkit, which is unpacked into the user's cache when first named."""

import logging
import os
from pathlib import Path

logger = logging.getLogger(__name__)

ENGLISH = "en-us"
PACKED = Path(__file__).with_name(f"{ENGLISH}.safetensors")


def find_model(name: str | os.PathLike[str]) -> Path:
    """The folder of a model. A user's own one goes before a ready one of the same name."""
    folder = Path(name)
    if folder != Path(ENGLISH) or (folder / "model.json").exists():
        return folder
    if own := [*folder.glob("model/model.json"), *sorted(folder.glob("*/model/model.json"))]:
        logger.warning("%s names the ready model. For your own, give %s.", folder, own[0].parent)
    # Imported only now, since commands that take no model must start without torch.
    from asrkit.model.ready.packing import unpacked

    return unpacked(PACKED)
