"""The front end that Kaldi's decoding scripts would run for an experiment directory."""

import logging
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from asrkit.devices import to_host
from asrkit.errors import AsrkitError, require
from asrkit.features.affine import Affine
from asrkit.features.config import MAX_MEL_BINS, PLP_COMPRESSION, WINDOWS, FeatureConfig
from asrkit.features.context import Deltas, Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.filters import lifter_weights
from asrkit.features.front_end import FrontEnd
from asrkit.io.text import read_lines
from asrkit.kaldi.files import find_file
from asrkit.kaldi.options import Options
from asrkit.kaldi.tokens import Tokens

logger = logging.getLogger(__name__)

_USUAL_CONTEXT, _MAX_CONTEXT = 4, 100
# Before liftering, MFCCs deviate by about 1 within a Gaussian, and PLP cepstra by 0.05.
_PLP_DEVIATION = 0.25
_PLP_OPTIONS = ("lpc-order", "compress-factor", "cepstral-scale")
# They choose audio, or matter only with a warp.
_HARMLESS = (
    *("allow-downsample", "allow-upsample", "channel", "min-duration", "max-feature-vectors"),
    *("vtln-low", "vtln-high", "debug-mel"),
)
_OTHER_FEATURES = (
    "Give the system's own --mfcc-config, and check its splice_opts or delta_opts. "
    "Only MFCC and PLP systems without pitch can be imported."
)


def read_front_end(folder: Path, mfcc_config: Path | None, deviations: np.ndarray) -> FrontEnd:
    """`deviations` [dim] are the typical standard deviations of the system's Gaussians."""
    paths, errors = [mfcc_config] if mfcc_config else _find_configs(folder), []
    for path in paths:
        try:
            front_end = _front_end(folder, path, len(deviations))
            _check_kind(front_end, deviations, path)
        except AsrkitError as error:
            errors.append(error)
            continue
        config = front_end.extractor.config
        require(
            len(paths) == 1 or not config.normalize_variance,
            f"{folder}: nothing shows whether it was trained with {paths[0]} or {paths[-1]}. "
            "Give the right one with --mfcc-config FILE.",
        )
        if mfcc_config is None:
            logger.info("using the %s settings in %s", config.kind.upper(), path)
        return front_end
    raise AsrkitError(" ".join(dict.fromkeys(map(str, errors))))


def _check_kind(front_end: FrontEnd, deviations: np.ndarray, path: Path) -> None:
    """A model does not record its features, but their scale shows, unless that is normalised."""
    config = front_end.extractor.config
    if config.normalize_variance or config.cepstra == 1:
        return
    precisions = deviations[: config.cepstra] ** -2.0
    if front_end.transform is not None:
        whitening = to_host(front_end.transform.matrix)[:, :-1] / deviations[:, None]
        precisions = (whitening**2).reshape(-1, config.cepstra).sum(0)
    is_plp = np.median((precisions * lifter_weights(config) ** 2)[1:]) > _PLP_DEVIATION**-2
    kind, name = ("PLP", "plp.conf") if is_plp else ("MFCC", "mfcc.conf")
    require(
        config.kind.upper() == kind,
        f"{path}: these are {config.kind.upper()} settings, but the system's Gaussians have the "
        f"scale of {kind} features. Give its own settings as --mfcc-config {name}.",
    )


def _front_end(folder: Path, mfcc_config: Path, dimension: int) -> FrontEnd:
    config = read_mfcc_config(mfcc_config)
    try:
        extractor = FeatureExtractor(_with_normalization(config, folder))
    except AsrkitError as error:
        if str(error).startswith(("features.", "a warp")):
            raise AsrkitError(f"{mfcc_config}: in asrkit's terms, {error}") from error
        raise
    if matrix := find_file(folder, "final.mat"):
        front_end = _spliced(extractor, matrix, Options(find_file(folder, "splice_opts")))
    else:
        front_end = FrontEnd(extractor, _deltas(Options(find_file(folder, "delta_opts"))))
    require(
        front_end.dimension == dimension,
        f"{folder}: its Gaussians have {dimension} dimensions, but {config.cepstra} cepstra with "
        f"{'final.mat' if matrix else 'deltas, as there is no final.mat,'} give "
        f"{front_end.dimension}. {_OTHER_FEATURES}",
    )
    return front_end


def read_mfcc_config(path: Path) -> FeatureConfig:
    """The defaults are those of `compute-mfcc-feats`, which uses energy unless told not to.

    The file is for `compute-plp-feats` if its name says so, or if it has an option of PLP's.
    """
    options, usual = Options(path), FeatureConfig()
    rate, window = options.real("sample-frequency", 16000.0), options.text("window-type", "povey")
    config = FeatureConfig(
        sample_rate=int(rate),
        frame_length_ms=options.real("frame-length", usual.frame_length_ms),
        frame_shift_ms=options.real("frame-shift", usual.frame_shift_ms),
        dither=options.real("dither", usual.dither),
        remove_dc=options.flag("remove-dc-offset", True),
        preemphasis=options.real("preemphasis-coefficient", usual.preemphasis),
        window="hann" if window == "hanning" else window,
        snip_edges=options.flag("snip-edges", True),
        mel_bins=options.integer("num-mel-bins", usual.mel_bins, 3, MAX_MEL_BINS),
        low_frequency=options.real("low-freq", usual.low_frequency),
        high_frequency=options.real("high-freq", usual.high_frequency),
        cepstra=options.integer("num-ceps", usual.cepstra, 1, MAX_MEL_BINS),
        lifter=options.real("cepstral-lifter", usual.lifter),
        use_energy=options.flag("use-energy", True),
    )
    if "plp" in path.name.lower() or any(options.text(name, "") for name in _PLP_OPTIONS):
        config.kind = "plp"
        config.lpc_order = options.integer("lpc-order", usual.lpc_order, 1, MAX_MEL_BINS)
    config.warp = options.real("vtln-warp", usual.warp)
    if config.warp != 1:
        config.warp_low = options.real("vtln-low", usual.warp_low)
        config.warp_high = options.real("vtln-high", usual.warp_high)
    if not options.flag("round-to-power-of-two", True):
        config.fft_size = config.frame_samples
    supported = {
        "sample-frequency": rate == config.sample_rate,
        "window-type": config.window in WINDOWS,
        "blackman-coeff": options.real("blackman-coeff", 0.42) == 0.42 or window != "blackman",
        "raw-energy": options.flag("raw-energy", True) or not config.use_energy,
        # Only a frame of digital silence has less energy than one 16-bit step.
        "energy-floor": options.real("energy-floor", 0.0) <= 1 or not config.use_energy,
        "htk-compat": not options.flag("htk-compat", False),
        "subtract-mean": not options.flag("subtract-mean", False),
        "compress-factor": abs(options.real("compress-factor", 1 / 3) - PLP_COMPRESSION) < 1e-5,
        "cepstral-scale": options.real("cepstral-scale", 1.0) == 1,
    }
    for name, condition in supported.items():
        options.support(name, condition)
    options.finish(_HARMLESS)
    return config


def _find_configs(folder: Path) -> list[Path]:
    """Those of MFCC and of PLP, beside the model or in the recipe that holds exp/NAME."""
    for place in (folder, *Path(os.path.normpath(folder.absolute())).parents[:3]):
        found = (find_file(place, f"conf/{name}", name) for name in ("mfcc.conf", "plp.conf"))
        if paths := list(filter(None, found)):
            return paths
    raise AsrkitError(
        f"{folder}: a model does not record its features, and there is no conf/mfcc.conf or "
        "conf/plp.conf here or in the recipe above. Give that file with --mfcc-config FILE. In "
        "most recipes for 16 kHz, it is the one line --use-energy=false."
    )


def _with_normalization(config: FeatureConfig, folder: Path) -> FeatureConfig:
    options, older = Options(find_file(folder, "cmvn_opts")), find_file(folder, "norm_vars")
    by_default = older is not None and any(line == "true" for _, line in read_lines(older))
    means, variances = options.flag("norm-means", True), options.flag("norm-vars", by_default)
    options.support("norm-means", means or not variances)
    options.finish()
    return replace(
        config, normalize_by="speaker" if means else "none", normalize_variance=variances
    )


def _deltas(options: Options) -> Deltas:
    order = options.integer("delta-order", 2, 0, 9)
    window = options.integer("delta-window", 2, 1, 99)
    options.finish()
    return Deltas(order, window)


def _spliced(extractor: FeatureExtractor, path: Path, options: Options) -> FrontEnd:
    """Without a splice_opts, the context is the even one that fits the matrix.

    No offset is assumed then, or nine frames with pitch would pass for eleven and an offset.
    """
    tokens = Tokens(path)
    matrix = tokens.matrix()
    tokens.check((abs(matrix) < np.finfo(np.float32).max).all(), "the matrix is not finite")
    columns = matrix.shape[1]
    frames, rest = divmod(columns, extractor.dimension)
    default = _USUAL_CONTEXT if options.path or rest else frames // 2
    sides = (
        options.integer(f"{side}-context", default, 0, _MAX_CONTEXT) for side in ("left", "right")
    )
    splice = Splice(*sides)
    options.finish()
    inputs = splice.output_dimension(extractor.dimension)
    require(
        columns in (inputs, inputs + 1),
        f"{path}: it has {columns} columns, but {inputs // extractor.dimension} frames of "
        f"{extractor.dimension} cepstra give {inputs}. {_OTHER_FEATURES}",
    )
    transform = Affine.linear(matrix) if columns == inputs else Affine(matrix)
    return FrontEnd(extractor, splice, transform)
