"""Let Hydra 1.3 run on Python 3.14."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def help_as_text() -> Iterator[None]:
    """Turn each argument's help into text as it is added to a parser.

    Hydra gives one argument an object in place of its help text, which argparse refuses from Python 3.14 on.
    """
    add_argument = argparse.ArgumentParser.add_argument

    def add_with_text(parser: argparse.ArgumentParser, *flags: str, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help"), str | None):
            options["help"] = "Install or uninstall shell completion"
        return add_argument(parser, *flags, **options)

    argparse.ArgumentParser.add_argument = add_with_text  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        del argparse.ArgumentParser.add_argument  # which uncovers the inherited method again
