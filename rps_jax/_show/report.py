"""One self-contained HTML page about a set."""

import base64
import hashlib
import os
from collections.abc import Sequence
from importlib import resources

from rps_jax import __version__
from rps_jax._analyses.inference import Inference
from rps_jax._base.files import replacing
from rps_jax._show.explorer import explorer
from rps_jax._show.markup import Markup, Section, joined, tag
from rps_jax._show.pictures import further_pictures, main_pictures
from rps_jax._show.summary import Summary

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


def write(rps: Inference, summary: Summary, path: str | os.PathLike[str]) -> None:
    style, script = (
        Markup(resources.files(__package__).joinpath(name).read_text("utf-8"))
        for name in ("report.css", "explorer.js")
    )

    def sections(listed: Sequence[Section]) -> list[Markup]:
        return [section.as_html("h2") for section in listed]

    body = [tag("h1", summary.title()), summary.banner(), *sections(summary.opening)]
    if len(rps):
        pictures = [picture for arm in summary.findings.arms for picture in main_pictures(arm)]
        body += [tag("div", *pictures, class_="pictures"), *sections(summary.checks)]
        body += [tag("h2", "The set in detail"), tag("p", _INTRODUCTION, class_="note")]
        body += [*sections(summary.details), summary.runners_up("h2")]
        body.append(tag("div", *further_pictures(rps), class_="pictures"))
    if len(rps) > 1:
        body += [explorer(rps, summary.findings.arms), tag("script", script)]
    body += [summary.settings("h2"), tag("footer", _CREDIT)]
    head = _HEAD.format(digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode())
    page = joined(
        [Markup(head), tag("title", summary.title()), tag("style", style), tag("body", *body)]
    )
    with replacing(path) as file:
        file.write(f"{page}</html>\n".encode())
