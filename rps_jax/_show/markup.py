"""Sections as text, and as HTML in which users' text stays text."""

import html
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

COLUMNS, _NARROWEST = 100, 16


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


class Section(NamedTuple):
    heading: str = ""  # without one, its sentences are paragraphs and not a list
    sentences: Sequence[str] = ()
    table: Sequence[Sequence[str]] = ()  # a header and rows, whose first column names them
    notes: Sequence[str] = ()

    def as_text(self) -> list[str]:
        """Names come last in a table, since they may be long."""
        widths = [max(map(len, column)) for column in zip(*self.table)][1:]
        lines = [wrapped(self.heading)] * bool(self.heading)
        lines += [wrapped(each, "- " * bool(self.heading)) for each in self.sentences]
        for name, *figures in self.table:
            lines.append(wrapped(name, "  ".join([*map(str.rjust, figures, widths), ""])))
        return "\n".join(["", *lines, *map(wrapped, self.notes)]).split("\n")

    def as_html(self, level: str) -> Markup:
        if not self.heading:
            parts = [tag("p", each) for each in self.sentences]
        else:
            parts = [tag(level, self.heading)]
            parts += [tag("ul", *(tag("li", s) for s in self.sentences))] * bool(self.sentences)
        parts += [table(self.table[0], self.table[1:])] if self.table else []
        return joined([*parts, *(tag("p", note, class_="note") for note in self.notes)])


def as_text(title: str, sections: Iterable[Section]) -> str:
    return "\n".join([wrapped(title), *(line for each in sections for line in each.as_text())])


def as_html(title: str, sections: Iterable[Section]) -> Markup:
    """For a notebook. The classes stop it from typesetting what lies between two dollar signs."""
    parts = (section.as_html("h4") for section in sections)
    return tag("div", tag("h3", title), *parts, class_="tex2jax_ignore mathjax_ignore")


def folded(heading: str, *children: str) -> Markup:
    return tag("details", tag("summary", heading), *children)


def wrapped(words: str, first: str = "", later: str | None = None) -> str:
    later = " " * len(first) if later is None else later
    if len(later) > COLUMNS - _NARROWEST:  # a table's figures leave no room beside them
        return f"{first.rstrip()}\n{wrapped(words, '    ')}"
    options: dict[str, Any] = {"initial_indent": first, "subsequent_indent": later}
    return textwrap.fill(words, COLUMNS, **options, break_on_hyphens=False) or first.rstrip()
