"""The stored form of the front end."""

import numpy as np

from asrkit.devices import to_host
from asrkit.features.affine import Affine
from asrkit.features.context import Deltas, Splice
from asrkit.features.front_end import FrontEnd
from asrkit.io.stored import Arrays, Fields
from asrkit.model.packing.extractor import pack_extractor, unpack_extractor
from asrkit.model.packing.packed import Packed

_CONTEXTS: dict[str, type[Deltas | Splice]] = {"deltas": Deltas, "splice": Splice}


def pack_front_end(front_end: FrontEnd) -> Packed:
    transforms = {"transform": front_end.transform, "rejected": front_end.rejected}
    arrays = {
        f"front_end.{name}": to_host(each.matrix)
        for name, each in transforms.items()
        if each is not None
    }
    own = Packed({"context": _context_fields(front_end.context)}, arrays)
    if warps := list(front_end.extractor.warps):
        own = Packed({**own.fields, "warps": warps}, arrays, version=3)
    return Packed.joined(pack_extractor(front_end.extractor), own)


def unpack_front_end(fields: Fields, arrays: Arrays) -> FrontEnd:
    settings = dict(fields["context"])
    context = _CONTEXTS[settings.pop("kind")](**settings)
    front_end = FrontEnd(unpack_extractor(fields, arrays, fields.get("warps", ())), context)
    if (matrix := arrays.get("front_end.transform")) is None:
        return front_end
    rejected = arrays.get("front_end.rejected", matrix[:0])
    if not matrix.shape[1] == rejected.shape[1] == front_end.dimension + 1:
        raise ValueError("the transform does not fit the features")
    return front_end.projected_by(Affine(np.vstack([matrix, rejected])), len(matrix))


def _context_fields(context: Deltas | Splice) -> Fields:
    if isinstance(context, Deltas):
        return {"kind": "deltas", "order": context.order, "window": context.window}
    return {"kind": "splice", "left": context.left, "right": context.right}
