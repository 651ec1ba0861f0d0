"""Some part of a model, ready to be stored."""

from typing import NamedTuple

from asrkit.io.stored import Arrays, Fields


class Packed(NamedTuple):
    """A model gets the oldest version that holds it, so that older releases can read it too."""

    fields: Fields
    arrays: Arrays
    version: int = 1  # of the format asrkit-model

    @classmethod
    def joined(cls, *parts: "Packed") -> "Packed":
        return cls(
            {key: value for part in parts for key, value in part.fields.items()},
            {key: value for part in parts for key, value in part.arrays.items()},
            max(part.version for part in parts),
        )
