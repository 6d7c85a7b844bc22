"""Regression on linked data that corrects for false links.

The public names are those in `__init__.pyi`. Each is imported on first use, so that
`jaxlink --help` starts without JAX.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
