"""`asrkit score`: count errors, and say how far the counts can be trusted."""

import json
import logging
from argparse import Namespace
from operator import attrgetter

from asrkit.cli.flags import read_classes
from asrkit.errors import require, some_of
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.scoring.comparing import ReferenceSet
from asrkit.scoring.error_rate import by_speaker
from asrkit.scoring.report import Report, as_lines, figures
from asrkit.scoring.speakers import by_attribute, read_attribute, read_speakers
from asrkit.scoring.units import PhoneLookup

logger = logging.getLogger(__name__)

_FORMAT = {"format": "asrkit-score", "version": 1}


def main(options: Namespace) -> int:
    require(
        options.lexicon is None or options.unit == "phone",
        "--lexicon turns words into phones. Add --unit phone, or leave it out.",
    )
    require(options.vocabulary or not options.classes, "--class needs --vocabulary FILE.")
    require(options.speakers or not options.by, "--by needs --speakers UTT2SPK.")
    report = _report(options)
    if options.format == "json":
        print(json.dumps(_FORMAT | report, ensure_ascii=False))
    else:
        print(*as_lines(report), sep="\n")
    return 0


def _report(options: Namespace) -> Report:
    pronouncer = options.lexicon and PhoneLookup(Lexicon(read_dictionary(options.lexicon)))
    references = ReferenceSet(options.reference, options.unit, pronouncer)
    hypotheses = references.read(options.hypothesis)
    rival = options.against and references.read(options.against)
    speakers = options.speakers and read_speakers(options.speakers, references.words)
    report = references.report(hypotheses, rival, speakers, options.interval, options.details)
    if options.by:
        counts = by_speaker(references.count(hypotheses), speakers)
        name_of = str if len({x.name for x in options.by}) < len(options.by) else attrgetter("name")
        groups = {name_of(x): by_attribute(counts, read_attribute(x, counts)) for x in options.by}
        report["by"] = {k: {name: figures(x) for name, x in v.items()} for k, v in groups.items()}
    if options.vocabulary:
        from asrkit.lm.sentences import read_vocabulary  # which is slow to import

        classes = {name: each.lines for name, each in read_classes(options).items()}
        known = read_vocabulary(options.vocabulary)
        report["unknown"] = references.report_unknown(hypotheses, known, classes)
    if pronouncer and (unknown := sorted(pronouncer.unknown)):
        message = "%s lacks %d of the words, which count as one phone each: %s"
        logger.warning(message, options.lexicon, len(unknown), some_of(unknown))
    return report
