"""A plot as a file."""

import os
from pathlib import Path

from matplotlib.figure import Figure

from jaxlink.errors import JaxlinkError
from jaxlink.io.write.files import check_folder
from jaxlink.io.write.whole import output_file

_SUFFIXES = (".png", ".svg", ".pdf")


def save_plot(figure: Figure, path: str | os.PathLike[str] | None) -> None:
    if path is not None:
        check_plot_path(path)
        with output_file(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)


def check_plot_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise JaxlinkError(f"A plot's file name must end in {', '.join(_SUFFIXES)}.")
    check_folder(path)
