"""The stored form of an SGMM."""

import numpy as np
import torch

from asrkit.devices import to_host
from asrkit.gmm.full import FullGmm
from asrkit.gmm.model import Gmm
from asrkit.io.stored import Arrays, Fields
from asrkit.model.model import Subspace
from asrkit.model.packing.gmm import pack_gmm, unpack_gmm
from asrkit.model.packing.packed import Packed
from asrkit.sgmm.model import Layout, Parameters, Sgmm


def pack_subspace(subspace: Subspace | None) -> Packed:
    if subspace is None:
        return Packed({}, {})
    sgmm, prior_frames, fmllr_frames = subspace
    groups, sizes, selected = sgmm.layout
    arrays = {f"sgmm.{name}": to_host(sgmm.get_buffer(name)) for name in Parameters._fields}
    arrays |= {"sgmm.groups": groups, "sgmm.sizes": sizes} | pack_gmm("ubm", sgmm.ubm).arrays
    fields = {"selected": selected, "prior_frames": prior_frames, "fmllr_frames": fmllr_frames}
    return Packed({"sgmm": fields}, arrays, version=4)


def unpack_subspace(fields: Fields, arrays: Arrays, gmm: Gmm) -> Subspace | None:
    if "sgmm" not in fields:
        if "sgmm.vectors" in arrays:
            raise ValueError("the parameters are an SGMM's, and the model is not")
        return None
    own, ubm = fields["sgmm"], unpack_gmm("ubm", fields, arrays, 1, gmm.dimension)
    groups, sizes = (arrays[f"sgmm.{name}"].astype(np.int64) for name in ("groups", "sizes"))
    layout = Layout(groups, sizes, int(own["selected"]))
    parameters = Parameters(*(torch.tensor(arrays[f"sgmm.{name}"]) for name in Parameters._fields))
    if (
        not isinstance(ubm, FullGmm)
        or len(groups) != gmm.num_pdfs
        or not _fit(ubm, layout, parameters)
    ):
        raise ValueError("the SGMM's parts do not fit together, or the tree and the front end")
    least = None if own["fmllr_frames"] is None else float(own["fmllr_frames"])
    if not 0 <= own["prior_frames"] < np.inf:
        raise ValueError("the SGMM's prior_frames must be 0 or more")
    return Subspace(Sgmm(ubm, layout, parameters).to(gmm.device), float(own["prior_frames"]), least)


def _fit(ubm: FullGmm, layout: Layout, parameters: Parameters) -> bool:
    (groups, sizes, selected), (count, dimension) = layout, ubm.means.shape
    size, extra = parameters.vectors.shape[-1], parameters.speaker_weights.shape[-1]
    shapes = [
        (sizes.sum(), size),
        (sizes[groups].sum(),),
        (count, dimension, size),
        (count, size),
        (count, dimension, extra),
        (count, extra),
        (count, dimension, dimension),
    ]
    return bool(
        groups.ndim == sizes.ndim == 1
        and min(groups.min() + 1, sizes.min(), selected, size) > 0
        and [each.shape for each in parameters] == shapes
        and all(each.isfinite().all() for each in parameters)
        and (parameters.substate_weights > 0).all()
        and (parameters.factors.diagonal(dim1=1, dim2=2) > 0).all()
        and not parameters.factors.triu(1).any()
    )
