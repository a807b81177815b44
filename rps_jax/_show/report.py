"""One self-contained HTML page about a set."""

import base64
import hashlib
import os
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path

from rps_jax import __version__
from rps_jax._base import checks
from rps_jax._base.files import replacing
from rps_jax._base.words import counted
from rps_jax._show.explorer import explorer
from rps_jax._show.markup import Markup, Section, folded, joined, tag
from rps_jax._show.outcomes import Overview
from rps_jax._show.pictures import cuts_by_outcome, pictures
from rps_jax._show.summary import Summary

_MOST_OUTCOMES = 60
_HEAD = """\
<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline';
    script-src 'sha256-{digest}'">
"""
_INTRODUCTION = (
    "A partition sorts the combinations of the features into pools that share one estimate. The "
    "set holds the partitions that fit nearly as well as the best, each with a weight. A direct "
    "estimate uses the rows alone, with no pooling."
)
_CREDIT = (
    f"Made by rps-jax {__version__}. The method is that of Venkateswaran, Sankar, Chandrasekhar "
    "and McCormick, arXiv:2404.02141."
)


def write(subject: Summary | Overview, path: str | os.PathLike[str]) -> None:
    """The brief and one picture, with the rest folded beneath."""
    if Path(path).suffix.lower() not in ("", ".html", ".htm", ".xhtml"):
        checks.warn(
            f"A report is a page of HTML, whatever the name {Path(path).name} says. End it in "
            ".html. For a PDF, print that from a browser."
        )
    style, script = (
        Markup(resources.files(__package__).joinpath(name).read_text("utf-8"))
        for name in ("report.css", "explorer.js")
    )
    # The brief's last line says where the rest is.
    body = [tag("h1", subject.title), *_sections(subject.brief[:-1] or subject.brief)]
    body += _of_one(subject, script) if isinstance(subject, Summary) else _of_many(subject)
    head = _HEAD.format(digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode())
    parts = (
        tag("title", subject.title),
        tag("style", style),
        tag("body", *body, tag("footer", _CREDIT)),
    )
    with replacing(path) as file:
        file.write(f"{joined([Markup(head), *parts])}</html>\n".encode())


def _of_one(summary: Summary, script: Markup) -> Iterator[Markup]:
    findings, rps = summary.findings, summary.findings.rps
    drawn = list(pictures(findings)) if len(rps) else []
    yield tag("div", *drawn[:1], class_="pictures")
    yield folded(
        "All the findings", tag("p", _INTRODUCTION, class_="note"), *_sections(summary.found)
    )
    if drawn[1:]:
        yield folded("More pictures", tag("div", *drawn[1:], class_="pictures"))
    if len(rps) > 1:
        explored = explorer(rps, findings.arms), tag("script", script)
        yield folded("The other members", *_sections(summary.members), *explored)
    items = (tag("li", tag("strong", f"{key}: "), value) for key, value in summary.settings())
    settings = tag("h2", "Settings"), tag("ul", *items), tag("pre", summary.call())
    yield folded("How it was fitted", *_sections(summary.choices), *settings)


def _of_many(overview: Overview) -> Iterator[Markup]:
    shown = overview.leading(_MOST_OUTCOMES)["outcome"].tolist()
    yield tag(
        "div", cuts_by_outcome({name: overview.sets[name] for name in shown}), class_="pictures"
    )
    for outcome in shown:
        yield folded(str(outcome), *_sections(overview.summary(outcome).brief[:-1]))
    if more := len(overview.sets) - len(shown):
        yield tag("p", f"{counted(more, 'more outcome')}, with larger p, not shown.", class_="note")


def _sections(sections: Sequence[Section]) -> list[Markup]:
    return [section.as_html("h2") for section in sections]
