"""One HTML page that needs no network. All text is escaped here, and nowhere else."""

import base64
import html
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

from torchsmc.plots.canvas import as_png
from torchsmc.tables.output import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Sharp on a dense screen, at about 40 kB a figure.
_DOTS_PER_INCH, _PIXELS_PER_INCH = 150, 88
# The browser is told to run no script and fetch nothing, whatever the page may hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 67rem; margin: auto; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
pre { background: #f5f5f5; padding: 0.75rem; overflow-x: auto; font-size: 0.85rem }
ul { list-style: none; padding: 0 }
li { margin: 0.5rem 0; padding: 0.5rem 0.75rem; border-left: 4px solid #c60; background: #fff7ec }
li b { display: block; font-weight: 600 }
figure { display: inline-block; vertical-align: top; margin: 0.5rem 0.5rem 1rem 0; max-width: 100% }
img { max-width: 100%; height: auto }
figcaption { font-size: 0.85rem; color: #555; width: 0; min-width: 100% }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._parts = title, [_element("h1", title)]

    def heading(self, text: str) -> None:
        self._parts.append(_element("h2", text))

    def paragraph(self, text: str) -> None:
        self._parts.append(_element("p", text))

    def preformatted(self, text: str) -> None:
        self._parts.append("<pre>" + "\n".join(map(_escaped, text.split("\n"))) + "</pre>")

    def warnings(self, items: Iterable[tuple[str, str]]) -> None:
        """Each is a problem and its remedy."""
        lines = [
            f"<li>{_element('b', problem)}{_escaped(remedy)}</li>" for problem, remedy in items
        ]
        self._parts += ["<ul>", *lines, "</ul>"] if lines else []

    def figure(self, figure: "Figure", caption: str) -> None:
        """As pixels, so that no name within it is markup."""
        with warnings.catch_warnings():
            # The page's own text has the names that matplotlib's font cannot draw.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            png = as_png(figure, dpi=_DOTS_PER_INCH, metadata={"Software": None})
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
        image = f'<img alt="{_escaped(caption)}" width="{width}" src="{source}">'
        self._parts.append(f"<figure>{image}{_element('figcaption', caption)}</figure>")

    def html(self) -> str:
        head = [
            '<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            _element("title", self._title),
            f"<style>{_STYLE}</style>",
        ]
        lines = ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>"]
        return "\n".join([*lines, *self._parts, "</body>", "</html>", ""])


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{_escaped(text)}</{tag}>"


def _escaped(text: str) -> str:
    return html.escape(printable(text))
