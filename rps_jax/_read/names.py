"""Finding columns by name."""

from collections.abc import Hashable, Sequence

from rps_jax._base import checks
from rps_jax._read import text


def matches(name: Hashable, header: Sequence[Hashable]) -> list[int]:
    """Where `name` stands in the header: as typed, or else in any letter case and spacing."""
    if header.count(name) == 1:
        return [header.index(name)]
    exact = [place for place, label in enumerate(header) if label == name]
    return exact or [p for p, label in enumerate(header) if text.fold(label) == text.fold(name)]


def find(name: Hashable, header: Sequence[Hashable], argument: str) -> int:
    places = matches(name, header)
    if len(places) > 1:
        raise ValueError(
            f"The table has {len(places)} columns named {checks.show(name)} (numbers "
            f"{checks.listing(place + 1 for place in places)}), which {argument}= asks for. "
            "Rename or drop all but one."
        )
    if not places:
        raise ValueError(
            f"{argument}= names the column {checks.show(name)}, which the table does not have."
            f"{checks.suggestion(name, header)} Its columns are "
            f"{checks.listing((label for label in header if label != ''), 20)}."
        )
    return places[0]
