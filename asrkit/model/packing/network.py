"""The stored form of a neural network."""

from dataclasses import asdict

import numpy as np
import torch

from asrkit.errors import AsrkitError
from asrkit.features.front_end import FrontEnd
from asrkit.gmm.model import Gmm
from asrkit.io.stored import Arrays, Fields
from asrkit.model.packing.packed import Packed
from asrkit.nnet.config import NetworkConfig
from asrkit.nnet.model import Network
from asrkit.nnet.state import load_module_arrays, module_arrays

_STATE, _SIZES = "network.state.", "network.sizes"


def pack_network(network: Network | None) -> Packed:
    if network is None:
        return Packed({}, {})
    arrays = module_arrays(network, _STATE) | {_SIZES: network.sizes}
    return Packed({"network": asdict(network.config)}, arrays, version=5)


def unpack_network(fields: Fields, arrays: Arrays, front_end: FrontEnd, gmm: Gmm) -> Network | None:
    if "network" not in fields:
        if _SIZES in arrays:
            raise ValueError("the parameters are a network's, and the model is not")
        return None
    config, sizes = NetworkConfig(**fields["network"]), arrays[_SIZES].astype(np.int64)
    try:
        config.validate("network")
    except AsrkitError as error:
        raise ValueError(str(error)) from error
    if sizes.shape != (gmm.num_pdfs,) or sizes.min() < 1:
        raise ValueError("the network's outputs do not fit the tree")
    stored = sum(values.size for name, values in arrays.items() if name.startswith(_STATE))
    if sizes.sum() > stored or (config.module is None and _least_size(config, sizes) > stored):
        raise ValueError("the network's parameters do not fit its settings")
    with torch.random.fork_rng(devices=[]):  # loading a model draws none of the caller's numbers
        network = Network(config, input_dimension(config, front_end), sizes)
    load_module_arrays(network, arrays, _STATE)
    if not all(values.isfinite().all() for values in network.state_dict().values()):
        raise ValueError("the network has parameters that are not numbers")
    return network.to(gmm.device).eval()


def _least_size(config: NetworkConfig, sizes: np.ndarray) -> int:
    """So that a damaged setting is noticed before memory is taken for it."""
    group = config.group if config.kind == "pnorm" else 1
    rows = 2 * config.context + 1 + (config.layers - 1) * config.width
    return config.width * (group * rows + int(sizes.sum()))


def input_dimension(config: NetworkConfig, front_end: FrontEnd) -> int:
    return front_end.extractor.dimension if config.input == "base" else front_end.dimension
