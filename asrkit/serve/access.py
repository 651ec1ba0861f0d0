"""Who may use the server."""

import hmac
import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from asrkit.errors import require

TOKEN_VARIABLE = "ASRKIT_TOKEN"
_SHORTEST_TOKEN = 16


@dataclass(frozen=True)
class Access:
    """The address to listen at, the token that clients need, and the origins of trusted pages."""

    host: str
    token: str = field(default="", repr=False)
    origins: Sequence[str] = ()

    def __post_init__(self) -> None:
        advice = f"export {TOKEN_VARIABLE}=$(openssl rand -hex 16)"
        require(
            self.token or is_loopback(self.host),
            f'other machines can reach "{self.host}", so clients need a token. Set one: {advice}',
        )
        require(
            not 0 < len(self.token) < _SHORTEST_TOKEN,
            f"{TOKEN_VARIABLE} has under {_SHORTEST_TOKEN} characters, so it could be guessed. "
            f"Set another: {advice}",
        )

    def admits(self, token: str) -> bool:
        given = token.encode(errors="replace")
        return not self.token or hmac.compare_digest(given, self.token.encode())

    def trusts(self, origin: str | None, host: str) -> bool:
        """Whether a page from `origin` may call, which asks for `host`. A program names none."""
        if origin is None or origin.lower() in (x.lower().rstrip("/") for x in self.origins):
            return True
        try:
            parts = urlsplit(origin)
        except ValueError:
            return False
        # Any site can point its own name at this machine, so only a token makes that enough.
        return is_loopback(parts.hostname or "") or bool(self.token and parts.netloc == host)


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
