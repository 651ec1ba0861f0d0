"""Finding each speaker's channel, in a recording whose channels carry different speech."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from lhotse import MonoCut, MultiCut

from asrkit.errors import AsrkitError
from asrkit.recognizer.alignment.aligner import Aligner
from asrkit.recognizer.alignment.tokens import WrittenToken
from asrkit.speech.channels import split_channels
from asrkit.speech.corpus import cut_source
from asrkit.speech.sources import WaveSource

_TRIED_UTTERANCES = 3  # of each speaker, on each channel


def own_sides(
    aligner: Aligner, cuts: Sequence[MonoCut | MultiCut], tokens: Mapping[str, list[WrittenToken]]
) -> dict[str, WaveSource]:
    """The audio of those of one recording's cuts that belong on a channel, by id.

    A speaker's channel is that on which their words fit best.
    """
    speakers = defaultdict(list)
    for cut in (each for each in cuts if isinstance(each, MultiCut)):
        speakers[cut.supervisions[0].speaker].append(cut)
    if len(speakers) < 2:
        return {}
    first = next(iter(speakers.values()))[0]
    whole, sides = replace(first, start=0.0, duration=first.recording.duration), []
    with suppress(AsrkitError):  # each utterance then fails by itself, and is named
        sides = list(split_channels(cut_source(whole), "auto").values())
    if len(sides) < 2:
        return {}
    sources: dict[str, WaveSource] = {}
    for own in speakers.values():
        tried = sorted(own, key=lambda cut: -len(tokens[cut.id]))[:_TRIED_UTTERANCES]

        def fit(side: WaveSource, tried: list[MultiCut] = tried) -> float:
            inputs = [aligner.prepare(_part(side, cut), tokens[cut.id]) for cut in tried]
            found = (each for each in aligner.align(inputs).results if not isinstance(each, str))
            return sum(word.confidence for each in found for word in each.words)

        best = max(sides, key=fit)
        sources |= {cut.id: _part(best, cut) for cut in own}
    return sources


def _part(side: WaveSource, cut: MultiCut) -> WaveSource:
    return WaveSource(
        cut.id,
        side.sample_rate,
        cut.duration,
        lambda rate, offset, seconds: side.read(
            rate, cut.start + offset, cut.duration - offset if seconds is None else seconds
        ),
    )
