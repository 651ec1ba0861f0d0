"""Finding an encoder's files, on the Hugging Face hub or in a folder, and reading them.

Only JSON and safetensors are read, so nothing that comes with an encoder is ever run.
"""

import hashlib
import json
from collections.abc import Collection, Iterable
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from safetensors import SafetensorError, safe_open
from torch import Tensor

from asrkit.errors import AsrkitError, require
from asrkit.installation import try_import
from asrkit.io.stored import Fields

_WEIGHTS_FILE = "model.safetensors"
# What older checkpoints call the two parts of a normalised weight.
_OLD_NAMES = {
    "weight_g": "parametrizations.weight.original0",
    "weight_v": "parametrizations.weight.original1",
}


def load_extra(name: str) -> ModuleType:
    """A package of the extra `pretrained`."""
    package = try_import(name)
    if package.module is None:
        fault = "is not installed" if package.error is None else f"does not load ({package.reason})"
        raise AsrkitError(
            f"a pretrained encoder needs the package {name}, which {fault}. "
            "Run: pip install 'asrkit[pretrained]'"
        )
    return package.module


class EncoderFiles(NamedTuple):
    """A name on the hub with the hash of a commit, or a folder's absolute path with None."""

    source: str
    revision: str | None

    @classmethod
    def find(cls, name: str) -> "EncoderFiles":
        """The files of a folder, or of NAME[@REVISION] as that is on the hub today."""
        if (folder := Path(name).expanduser()).is_dir():
            return cls(str(folder.resolve()), None)
        require(
            not (folder.exists() or name.startswith((".", "/", "~"))),
            f"{name}: no such folder. Give the folder that has an encoder's config.json, or a name "
            "on the Hugging Face hub, such as openai/whisper-base.",
        )
        source, _, revision = name.partition("@")
        settings = cls(source, revision or "main")._path("config.json")
        require(settings, f"{name}: it has no config.json, so it is no encoder. Check the name.")
        assert settings is not None
        return cls(source, settings.parent.name)

    def settings(self, name: str = "config.json") -> Fields:
        """What one of its JSON files holds, or nothing if it has no such file."""
        if (path := self._path(name)) is None:
            return {}
        try:
            return dict(json.loads(path.read_bytes()))
        except (ValueError, TypeError) as error:
            raise AsrkitError(f"{path}: this is damaged ({error}). Fetch it again.") from error

    def weights(self, names: Collection[str], first: str) -> dict[str, Tensor]:
        """Those of the tensors that it has, in float32. `first` shows the prefix of their keys."""
        try:
            with ExitStack() as stack:
                files = [stack.enter_context(safe_open(x, "pt")) for x in self._weight_files()]
                places = {key: file for file in files for key in file.keys()}  # noqa: SIM118
                prefix = next((k.removesuffix(first) for k in places if k.endswith(first)), "")
                keys = {_renamed(k[len(prefix) :]): k for k in places if k.startswith(prefix)}
                found = {name: keys[name] for name in names if name in keys}
                return {name: places[k].get_tensor(k).float().clone() for name, k in found.items()}
        except SafetensorError as error:
            raise AsrkitError(
                f"{self.source}: its weights are damaged ({error}). {self.how_to_restore}"
            ) from error

    @property
    def how_to_restore(self) -> str:
        if self.revision is None:
            return (
                "Put the encoder back there, or correct encoder.source in the model's model.json."
            )
        file = f"{self.source} {_WEIGHTS_FILE} --revision {self.revision}"
        return f"Run: hf download {file} --force-download"

    def _weight_files(self) -> list[Path]:
        if self.revision is None:
            require(
                Path(self.source).is_dir(),
                f"{self.source}: the model's encoder was in this folder. {self.how_to_restore}",
            )
        whole = self._path(_WEIGHTS_FILE)
        parts = [] if self.revision else sorted(Path(self.source).glob("model-*.safetensors"))
        require(
            whole or parts,
            f"{self.source}: it has no {_WEIGHTS_FILE}, and asrkit loads no pickle. Name a "
            "revision that has one, as in NAME@refs/pr/1. Or, if you trust it, make a folder with: "
            f"transformers.AutoModel.from_pretrained({self.source!r}).save_pretrained(FOLDER)",
        )
        return [whole] if whole else parts

    def _path(self, name: str) -> Path | None:
        """One of its files, which is downloaded unless the hub's cache has it."""
        if self.revision is None:
            return path if (path := Path(self.source, name)).is_file() else None
        hub = load_extra("huggingface_hub")
        from huggingface_hub import errors

        try:
            return Path(hub.hf_hub_download(self.source, name, revision=self.revision))
        except errors.RemoteEntryNotFoundError:
            return None
        except (
            errors.RepositoryNotFoundError,
            errors.RevisionNotFoundError,
            errors.HFValidationError,
        ) as error:
            raise AsrkitError(
                f"{self.source}: this is no folder, and the Hugging Face hub has no such model at "
                f"the revision {self.revision}. Check the name, or for a private one run: "
                "hf auth login"
            ) from error
        except Exception as error:  # the hub's client passes on those of its HTTP library
            if hub.try_to_load_from_cache(self.source, name, revision=self.revision) is not None:
                return None  # the cache knows that there is no such file
            raise AsrkitError(
                f"{self.source}: the encoder's {name} could not be downloaded from the Hugging "
                f"Face hub ({type(error).__name__}). Check the name, and connect once without "
                "HF_HUB_OFFLINE. For a machine without a network, give training a folder with the "
                "encoder, and make a model that needs no download with: "
                "asrkit export model MODEL --with-encoder --out DIR"
            ) from error


def weights_digest(weights: Iterable[Tensor]) -> str:
    """A hash of the values alone, whatever their names and their order."""
    digests = sorted(hashlib.sha256(each.contiguous().numpy().data).digest() for each in weights)
    return hashlib.sha256(b"".join(digests)).hexdigest()


def _renamed(key: str) -> str:
    module, _, last = key.rpartition(".")
    return f"{module}.{_OLD_NAMES[last]}" if last in _OLD_NAMES else key
