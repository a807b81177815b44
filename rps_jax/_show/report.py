"""One self-contained HTML page about a set."""

import base64
import functools
import html
import io
import os
from collections.abc import Callable, Iterator
from typing import Any

from rps_jax import __version__, plot
from rps_jax._analyses.reading import Reading
from rps_jax._base.errors import CannotShowError
from rps_jax._base.files import replacing
from rps_jax._design.feature import Feature
from rps_jax._show.summary import Summary, pools_html
from rps_jax.plot._canvas import Elastic

_LEADERS = 5
_EFFECT_ROWS = 32
_PAGE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #222;
  max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }}
h3 {{ font-size: 1.5rem; }}
table {{ border-collapse: collapse; display: block; overflow-x: auto; font-size: 14px; }}
th, td {{ padding: .2rem .7rem; border-bottom: 1px solid #ddd;
  text-align: left; vertical-align: top; }}
figure {{ margin: 1rem 0 2rem; }}
img {{ max-width: 100%; height: auto; }}
figcaption, footer {{ color: #555; font-size: 14px; }}
summary {{ cursor: pointer; }}
</style>
</head>
<body>
{body}
<footer><p>Made by rps-jax {version}. The method is that of Venkateswaran, Sankar, Chandrasekhar and
McCormick, arXiv:2404.02141.</p></footer>
</body>
</html>
"""
_INTRODUCTION = """\
<p>A <em>partition</em> sorts the combinations of the features into <em>pools</em> that share one
estimate. This <em>Rashomon set</em> holds every partition that fits nearly as well as the best. A
conclusion is robust if it holds across the set.</p>"""


def write(rps: Reading, path: str | os.PathLike[str]) -> None:
    summary = Summary(rps)
    body = [summary.as_html(), _INTRODUCTION, *(_sections(rps) if len(rps) else [])]
    title = html.escape(summary.title())
    with replacing(path) as file:
        file.write(_PAGE.format(title=title, body="\n".join(body), version=__version__).encode())


def _sections(rps: Reading) -> Iterator[str]:
    for rank, partition in enumerate(rps[1 : 1 + _LEADERS], 1):
        yield f"<details><summary>The pools of runner-up {rank}</summary>"
        yield f"{pools_html(partition)}</details>"
    yield "<h4>The best partition</h4>"
    yield _figure(
        lambda ax: plot.hasse(rps, ax=ax),
        "Each dot is a combination, joined to those one level away. Its number is its pool.",
    )
    yield "<h4>Where the members cut</h4>"
    yield _figure(
        lambda ax: plot.splits(rps, ax=ax),
        "Near 1, the set agrees that two adjacent levels differ; near 0, that they can be pooled.",
    )
    features = rps._design.features
    for across in (features[m] for m in rps._design.pool_across):
        yield f"<h4>The effect of {html.escape(str(across.name))}</h4>"
        yield _figure(
            functools.partial(_effect, rps, across),
            "Its first level against off, averaged by rows over features that are not shown. Zero "
            "means that the two share a pool in every combination that is averaged. A row with "
            "one dark square is agreed on by the set.",
        )
    yield "<h4>The set</h4>"
    yield _figure(
        lambda ax: plot.pools(rps, ax=ax),
        "How many members have each number of pools, and how probable they are.",
    )
    yield _figure(
        lambda ax: plot.thresholds(rps, ax=ax),
        "How the set grows, and how much of the posterior it misses, as the threshold widens.",
        columns=2,
    )


def _effect(rps: Reading, across: Feature, ax: Any) -> None:
    rows, averaged = 1, []
    for feature in rps._design.features:
        if feature is not across and (rows := rows * len(feature)) > _EFFECT_ROWS:
            averaged.append(feature.name)
    off, on = (*across.levels, None)[:2]
    if on is None:
        raise CannotShowError("It has only one level.")
    plot.confidence(rps.contrast(across.name, on, off, average=averaged, weighted=True), ax=ax)


def _figure(draw: Callable[[Any], object], caption: str, columns: int = 1) -> str:
    figure, image = Elastic(layout="constrained"), io.BytesIO()
    try:
        draw(figure.subplots(1, columns))
    except CannotShowError as error:
        return f"<p>Not drawn. {html.escape(str(error))}</p>"
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    picture = f'<img alt="{caption}" width="{figure.get_figwidth() * 96:.0f}" src="{source}">'
    return f"<figure>{picture}<figcaption>{caption}</figcaption></figure>"
