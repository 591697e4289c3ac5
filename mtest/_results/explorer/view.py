"""The view as one piece of HTML, for a notebook or a file."""

import json
from importlib.resources import files
from os import PathLike
from pathlib import Path
from string import Template

from mtest._results.explorer.contents import Contents

#: The most characters of data. With the files of this folder, the view stays under 2 MB.
_MOST_DATA = 1_850_000
#: With fewer rows than this, it is the states that take the room, and dropping rows is no help.
_FEWEST_ROWS = 100
_PLAIN_ROWS = 50


class View:
    """A test's decisions at many error rates. A notebook shows it, and `save` writes it."""

    def __init__(self, contents: Contents) -> None:
        self._headline = contents.opening._headline()
        self._html = Template(_read("embed.html")).substitute(
            plain=contents.opening._as_html(_PLAIN_ROWS),
            data=_data(contents),
            script=_read("view.js"),
        )

    def _repr_html_(self) -> str:
        return self._html

    def __repr__(self) -> str:
        return (
            f"An interactive view, which opens with {self._headline}. Show it in a notebook, or "
            'call save("view.html") and open that file in a browser.'
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the view to an HTML file, which any browser opens without Python or a network."""
        page = Template(_read("page.html")).substitute(view=self._html)
        # A name can hold half of a surrogate pair, which UTF-8 cannot.
        Path(path).write_text(page, "utf-8", errors="xmlcharrefreplace")


def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def _data(contents: Contents) -> str:
    """Write the contents as JSON, with as many of the strongest rows as fit."""
    # These travel as data too: a notebook that strips scripts would leave their text on the page.
    looks = {"style": _read("view.css"), "markup": _read("view.html")}
    n_rows = len(contents.order)
    while True:
        data = json.dumps(contents.as_plain(n_rows) | looks, separators=(",", ":"), allow_nan=False)
        # Without "<", no name can end the script element that holds the data.
        data = data.replace("<", r"\u003c")
        if len(data) <= _MOST_DATA or n_rows <= _FEWEST_ROWS:
            return data
        n_rows = max(_FEWEST_ROWS, int(0.97 * n_rows * _MOST_DATA / len(data)) // 100 * 100)
