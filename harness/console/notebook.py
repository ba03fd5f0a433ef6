"""Showing progress and results in a Jupyter notebook, with no need of widgets."""

import sys
from collections.abc import Callable, Sequence
from html import escape
from typing import Any


def is_running() -> bool:
    """Whether this process is a Jupyter kernel."""
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)
    return hasattr(get_shell(), "kernel")


def _html(content: str) -> Any:
    from IPython.display import HTML

    # A dollar sign in a name is not mathematics.
    return HTML(f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>')


def show(blocks: Sequence[str], lines: Sequence[str]) -> None:
    """Display pieces of HTML, and then a list of lines of plain text."""
    from IPython.display import display

    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    display(_html(f"{''.join(blocks)}<ul>{items}</ul>"))


class Bar:
    """A file for tqdm to write to, which redraws one bar in place. `share` says how full it is."""

    def __init__(self, share: Callable[[], float]) -> None:
        from IPython.display import display

        self.share, self.place = share, display(_html(""), display_id=True)

    def write(self, text: str) -> None:
        if text.strip():
            bar = f'<progress value="{self.share():.4f}" style="width: 20em"></progress>'
            self.place.update(_html(f"{bar} {escape(text.strip())}"))

    def flush(self) -> None:
        """Each write is shown at once."""
