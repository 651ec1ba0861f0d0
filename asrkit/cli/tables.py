"""Writing a command's results as a table, and telling what was left out."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from asrkit.cli.main import BAD_INPUT
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.io.ark_specifiers import Specifier, is_specifier, parse_specifier
from asrkit.io.ark_streams import STANDARD, is_file_name
from asrkit.io.ark_tables import Encoding, Item, writing_table
from asrkit.io.outputs import Source, source_of
from asrkit.pipeline.new_folder import new_folder

logger = logging.getLogger(__name__)

_NAMED = 20


def table_source(command: str, given: str, *more: Path) -> Source:
    """What a table is made from. That is not known of a pipe, so its result is never replaced."""
    name = given.rpartition(":")[2].strip()
    is_pipe = name in (STANDARD, "/dev/stdin") or name.startswith("/dev/fd/")
    return () if is_pipe else source_of(command, *more, given)


def write_items(
    items: Iterable[Item | Skipped],
    skipped: list[Skipped],
    target: Specifier,
    encoding: Encoding,
    allow_commands: bool,
) -> int:
    """Write a table, and return how many items it got. The others join `skipped`."""
    is_htk = target.kind == "htk"
    require(
        not (encoding.compression and target.text),
        "text cannot be compressed. Drop the t, or end the file's name with .gz.",
    )
    require(
        not is_htk or encoding.compression in (None, "auto"),
        "--compress-as is for Kaldi's archives. For HTK files, use --compress.",
    )
    require(not (is_htk and target.text), "HTK files have no text form. Write ark,t: instead.")
    count = 0
    with ExitStack() as stack:
        if is_htk and is_file_name(target.name):
            folder = stack.enter_context(new_folder(Path(target.name), target.source))
            target = target._replace(name=str(folder))
        write = stack.enter_context(writing_table(target, encoding, allow_commands))
        for item in items:
            if isinstance(item, Skipped):
                skipped.append(item)
                continue
            try:
                write(item)
                count += 1
            except AsrkitError as error:
                skipped.append(Skipped(item.key, str(error)))
        require_some(count, skipped)
    return count


def require_some(count: int, skipped: list[Skipped]) -> None:
    if not count:
        _name(skipped)
        raise AsrkitError("there is no usable utterance, so nothing was written. Check the input.")


def conclude(count: int, skipped: list[Skipped], place: object) -> int:
    """Say what was written and what was left out, and return the exit status."""
    _name(skipped)
    left_out = f"; left out: {len(skipped):,}" if skipped else ""
    logger.info("utterances written to %s: %s%s", place, f"{count:,}", left_out)
    return BAD_INPUT if skipped else 0


def _name(skipped: list[Skipped]) -> None:
    shown = skipped if logger.isEnabledFor(logging.DEBUG) else skipped[:_NAMED]
    for utterance, reason in shown:
        logger.error("%s: %s", utterance, reason)
    if len(shown) < len(skipped):
        logger.error("and %d more, which --debug names", len(skipped) - len(shown))


@contextmanager
def destination(out: str, file: str, source: Source) -> Iterator[tuple[Specifier, Path | None]]:
    """The table that --out names, and its folder if that is what it names. There it is `file`."""
    if is_specifier(out):
        yield parse_specifier(out, writing=True)._replace(source=source), None
        return
    with new_folder(Path(out), source) as folder:
        (folder / "num_jobs").write_text("1\n")
        yield Specifier("ark", str(folder / file)), folder
