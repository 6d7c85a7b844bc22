"""Show on a terminal that slow work goes on. Quick work shows nothing."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

_PATIENCE_SECONDS = 3.0
_on_screen = threading.Lock()


@contextmanager
def progress(
    label: str, total: int | None = None, *, done: int = 0, wanted: bool | None = None
) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts finished work. `wanted` shows it at once, or never."""
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (is_terminal if wanted is None else wanted) or not _on_screen.acquire(blocking=False):
        yield lambda _: None
        return
    bar = _bar(has_total=total is not None, stays=bool(wanted))
    task = bar.add_task(label, total=total, completed=done)
    timer = threading.Timer(0 if wanted else _PATIENCE_SECONDS, bar.start)
    timer.start()
    try:
        yield partial(bar.advance, task)
    finally:
        if not wanted:
            timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
        _on_screen.release()


def _bar(*, has_total: bool, stays: bool) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns: Any = ("{task.description}", BarColumn(), TimeElapsedColumn())
    if has_total:
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    return Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, transient=not stays
    )
