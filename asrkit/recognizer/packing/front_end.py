"""The stored form of the front end."""

from asrkit.devices import to_host
from asrkit.features.affine import Affine
from asrkit.features.context import Deltas, Splice
from asrkit.features.front_end import FrontEnd
from asrkit.io.stored import Arrays, Fields
from asrkit.recognizer.packing.extractor import pack_extractor, unpack_extractor
from asrkit.recognizer.packing.packed import Packed

_CONTEXTS: dict[str, type[Deltas | Splice]] = {"deltas": Deltas, "splice": Splice}


def pack_front_end(front_end: FrontEnd) -> Packed:
    arrays = {}
    if front_end.transform is not None:
        arrays["front_end.transform"] = to_host(front_end.transform.matrix)
    own = Packed({"context": _context_fields(front_end.context)}, arrays)
    return Packed.joined(pack_extractor(front_end.extractor), own)


def unpack_front_end(fields: Fields, arrays: Arrays) -> FrontEnd:
    settings = dict(fields["context"])
    context = _CONTEXTS[settings.pop("kind")](**settings)
    front_end = FrontEnd(unpack_extractor(fields, arrays, ()), context)
    if (matrix := arrays.get("front_end.transform")) is None:
        return front_end
    if matrix.shape[1] != front_end.dimension + 1:
        raise ValueError("the transform does not fit the features")
    return front_end.then(Affine(matrix))


def _context_fields(context: Deltas | Splice) -> Fields:
    if isinstance(context, Deltas):
        return {"kind": "deltas", "order": context.order, "window": context.window}
    return {"kind": "splice", "left": context.left, "right": context.right}
