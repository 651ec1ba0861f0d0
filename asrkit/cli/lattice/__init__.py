"""`asrkit lattice`: work on the lattices of a decoded set."""

from argparse import Namespace
from importlib import import_module

_MODULES = {
    **dict.fromkeys(["info", "nbest", "oracle"], "reports"),
    **dict.fromkeys(["best", "confusion"], "decisions"),
    **dict.fromkeys(["prune", "union"], "edits"),
    **dict.fromkeys(["to-slf", "from-slf"], "conversion"),
    "rescore": "rescoring",
}


def main(options: Namespace) -> int:
    """Imports only the chosen action, since most need neither torch nor a language model."""
    module = import_module(f"{__name__}.{_MODULES[options.action]}")
    return getattr(module, options.action.replace("-", "_"))(options)
