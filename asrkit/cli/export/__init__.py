"""`asrkit export`: write corpora, models and their results as Kaldi reads them."""

from argparse import Namespace
from importlib import import_module

_MODULES = {"data": "corpora", "lattices": "lattices"}


def main(options: Namespace) -> int:
    module = import_module(f"{__name__}.{_MODULES.get(options.action, 'models')}")
    return getattr(module, f"export_{options.action.replace('-', '_')}")(options)
