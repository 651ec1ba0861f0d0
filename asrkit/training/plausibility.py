"""Whether a transcript can be all that its audio says, judged by their lengths alone.

Alignment cannot tell: it would give any amount of untranscribed speech to silence.
"""

_SLACK_SECONDS, _SECONDS_PER_PHONE = 20.0, 1.0  # speech has about ten phones in a second


def is_too_long(seconds: float, phones: int) -> bool:
    """Audio with no words may last as long as it likes."""
    return phones > 0 and seconds > _SLACK_SECONDS + _SECONDS_PER_PHONE * phones


def find_implausibility(seconds: float, frames: int, words: int, phones: int) -> str | None:
    """The reason to leave an utterance out, if there is one."""
    if phones > frames:
        return (
            f"it could not be aligned, as it has more phones ({phones}) than frames ({frames}). "
            "Check that its transcript is right, and its audio whole."
        )
    if is_too_long(seconds, phones):
        return (
            f"{seconds:.0f} s of audio is implausible for so few words ({words}). "
            "Transcribe all of it, or cut out the part that has these words."
        )
    return None
