"""Regression on linked data that corrects for false links.

The public names are those in `__init__.pyi`. Each is imported on first use, so that
`jaxlink --help` starts without JAX.
"""

import lazy_loader

from jaxlink.runtime.settings import collector_paused as _collector_paused

__version__ = "0.3.0"
_imported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with _collector_paused:
        return _imported(name)
