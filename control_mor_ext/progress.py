"""The progress bar of long runs."""

import sys
from typing import Any

_QUIET_SECONDS = 3.0


def progress_bar(title: str, unit: str, show: bool | None = None) -> Any:
    """A tqdm counter. By default it appears after a few seconds, on a terminal or in a notebook."""
    from tqdm import tqdm  # the text bar needs no widgets, and is imported only when work starts

    watched = _in_notebook() or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(
        desc=title,
        unit=f" {unit}",
        disable=not (watched if show is None else show),
        delay=0 if show else _QUIET_SECONDS,
        leave=False,
    )


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")
