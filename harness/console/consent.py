"""Asking before a folder's code is run."""

import sys
from collections.abc import Sequence

from dgps import InputError


def confirm_trusted(folder: object, files: Sequence[str], trust: bool) -> None:
    """Refuse to run these `files` of a folder, unless the user says to `trust` it."""
    if trust is True or not files:
        return
    what = (
        f"This would run code from {folder}, with all your rights: {', '.join(map(ascii, files))}. "
        "Its text is in study.json and plug-ins/ there."
    )
    if sys.stdin and sys.stdin.isatty() and sys.stdout.isatty():
        if input(f"{what}\nRun it? [y/N] ").strip().lower() in ("y", "yes"):
            return
        raise InputError("nothing was run.")
    raise InputError(f"{what} If you trust it, give --trust, or in Python trust=True.")
