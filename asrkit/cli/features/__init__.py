"""`asrkit features`: compute features, or convert them between Kaldi's and HTK's formats."""

from argparse import Namespace
from pathlib import Path

from asrkit.cli.tables import conclude, table_source, write_items
from asrkit.errors import Skipped, require
from asrkit.io.ark_specifiers import parse_specifier
from asrkit.io.ark_tables import Encoding, find_table
from asrkit.io.htk import parse_kind


def main(options: Namespace) -> int:
    for item in options.overrides:
        require(
            "=" in item, f'"{item}" is not a setting. Give one input, one output and key=value.'
        )
    target = parse_specifier(options.output, writing=True)
    target = target._replace(source=table_source("features", options.input))
    encoding = _encoding(options, target.kind)
    require(
        options.model or not (options.base or options.adapt or options.utt2spk),
        "--base, --adapt and --utt2spk need a model. Add --model MODEL.",
    )
    table = find_table(options.input, options.allow_commands)
    if table is None and options.overrides == ["features=external"]:
        from asrkit.data.stored_features import stored_features  # Lhotse is slow to import

        if table := stored_features(Path(options.input), options.allow_commands):
            options.overrides = []
    require(
        not options.overrides or not (table or options.model),
        f"the {'model' if options.model else 'input'} decides what the features are. "
        f"Drop {' '.join(options.overrides)}.",
    )
    require(
        table is None or not options.external,
        f"{options.input} holds features, and --external is for audio. Drop it, or give the audio.",
    )
    if table is None or options.model:
        # Imported only now, so that a conversion in a pipe does not wait for torch.
        from asrkit.cli.features.computed import computed

        with computed(options) as (items, skipped):
            count = write_items(items, skipped, target, encoding, options.allow_commands)
    else:
        skipped = list[Skipped]()
        count = write_items(table.read(), skipped, target, encoding, options.allow_commands)
    return conclude(count, skipped, options.output)


def _encoding(options: Namespace, kind: str) -> Encoding:
    require(
        kind == "htk" or (options.htk_kind is None and options.frame_shift is None),
        "--htk-kind and --frame-shift are for HTK files. Write the output as htk:FOLDER.",
    )
    shift = options.frame_shift
    require(
        shift is None or 0.001 <= shift <= 1e5,
        f"--frame-shift is {shift}, but must be from 0.001 to 100000 ms.",
    )
    htk_kind = None if options.htk_kind is None else parse_kind(options.htk_kind)
    return Encoding(options.compression, htk_kind, shift and shift / 1000)
