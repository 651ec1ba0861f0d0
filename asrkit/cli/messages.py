"""Where the commands' output goes: results to standard output, and messages to standard error."""

import io
import logging
import sys
from collections.abc import Mapping

_COLUMN = 16


class _Messages(logging.Handler):
    """Looks standard error up for each message, since a progress bar swaps it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        # One write, so that the lines of several ranks do not run into each other.
        sys.stderr.write(f"{prefix}{record.getMessage()}\n")


def set_up_output(debug: bool) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    logger = logging.getLogger("asrkit")
    logger.handlers = [_Messages()]
    logger.setLevel(logging.DEBUG if debug else logging.INFO)
    logger.propagate = False


def print_fields(fields: Mapping[str, object]) -> None:
    """Print a line for each name, with the values in one column."""
    for name, value in fields.items():
        print(f"{name + ':':{_COLUMN}}" + str(value).replace("\n", "\n" + " " * _COLUMN))
