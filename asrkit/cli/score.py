"""`asrkit score`: count word and sentence errors."""

import logging
from argparse import Namespace

from asrkit.errors import AsrkitError, require, some_of
from asrkit.scoring.error_rate import score
from asrkit.scoring.transcripts import read_transcripts

logger = logging.getLogger(__name__)


def main(options: Namespace) -> int:
    references, hypotheses = map(read_transcripts, (options.reference, options.hypothesis))
    require(references, f"{options.reference}: it is empty. Give lines of: id word word ...")
    try:
        counts = score(references, hypotheses)
    except AsrkitError as error:
        raise AsrkitError(f"{options.hypothesis} against {options.reference}: {error}") from error
    if missing := sorted(references.keys() - hypotheses.keys()):
        logger.warning(
            "%s lacks %d of the utterances, whose words count as deletions: %s",
            *(options.hypothesis, len(missing), some_of(missing)),
        )
    print(
        f"WER {counts.wer:.2f}% ({counts.errors} of {counts.words} words: "
        f"{counts.substitutions} substituted, {counts.deletions} deleted, "
        f"{counts.insertions} inserted)"
    )
    print(f"SER {counts.ser:.2f}% ({counts.sentence_errors} of {counts.sentences} sentences)")
    return 0
