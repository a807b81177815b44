"""HTML in which users' text stays text."""

import html
from collections.abc import Iterable, Sequence


class Markup(str):
    """Already HTML. Any other string is escaped."""


def tag(name: str, *children: str, **attributes: object) -> Markup:
    """An attribute's trailing underscore is dropped, and its other underscores become hyphens."""
    pairs = (
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
    )
    closing = "" if name in ("img", "input") else f"</{name}>"
    return Markup(f"<{name}{''.join(pairs)}>{joined(children)}{closing}")


def joined(children: Iterable[str]) -> Markup:
    return Markup("".join(c if isinstance(c, Markup) else html.escape(c) for c in children))


def table(header: Sequence[str], rows: Iterable[Sequence[str]], **attributes: object) -> Markup:
    """The first column names the row, and the others are figures."""
    left = {"style": "text-align:left"}
    head = tag("tr", tag("th", header[0], **left), *(tag("th", name) for name in header[1:]))
    body = (
        tag("tr", tag("td", row[0], **left), *(tag("td", cell) for cell in row[1:])) for row in rows
    )
    return tag("table", tag("thead", head), tag("tbody", *body), **attributes)
