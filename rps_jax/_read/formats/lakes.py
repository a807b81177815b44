"""Which files of a folder make up its table, and what their paths say."""

import json
import re
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

_NULL = "__HIVE_DEFAULT_PARTITION__"
_ADVICE = "Read it with its own library, and pass the DataFrame."


def live_files(folder: Path) -> list[Path]:
    """A table with a history keeps files that are no longer part of it."""
    for home in (folder, *folder.absolute().parents[:3]):
        if (home / ".hoodie").is_dir() or any(home.glob("metadata/*.metadata.json")):
            raise ValueError(
                f"{folder} belongs to a Hudi or Iceberg table, whose folder keeps old versions of "
                f"its rows. {_ADVICE}"
            )
        if (home / "_delta_log").is_dir():
            inside = (file for file in _replayed(home) if file.is_relative_to(folder.absolute()))
            files = [folder / file.relative_to(folder.absolute()) for file in inside]
            break
    else:
        every = (file for file in sorted(folder.rglob("*")) if file.is_file())
        files = [f for f in every if not any(p[0] in "._" for p in f.relative_to(folder).parts)]
    if not files:
        raise ValueError(f"The folder {folder} has no files of rows.")
    return files


def keys(file: Path) -> dict[str, str | None]:
    """From folders named `key=value`."""
    pairs = (map(unquote, part.split("=", 1)) for part in file.parts[:-1] if "=" in part)
    return {key: None if value == _NULL else value for key, value in pairs}


def typed(values: pd.Series) -> pd.Series:
    """Numbers, if all are plain ones. A leading zero marks a code."""
    plain = (re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?", v) for v in values.dropna())
    return pd.to_numeric(values) if all(plain) else values


def _replayed(table: Path) -> list[Path]:
    """The files that a Delta table's log has added, and not removed since."""
    commits = sorted(table.glob("_delta_log/" + "[0-9]" * 20 + ".json"))
    if not commits or [int(commit.stem) for commit in commits] != list(range(len(commits))):
        raise ValueError(f"{table} is a Delta table whose log starts at a checkpoint. {_ADVICE}")
    live: dict[str, None] = {}
    for commit in commits:
        actions = [json.loads(line) for line in commit.read_bytes().splitlines() if line.strip()]
        for removed in (action["remove"] for action in actions if "remove" in action):
            live.pop(removed["path"], None)
        for action in actions:
            settings = action.get("metaData", {}).get("configuration", {})
            is_mapped = settings.get("delta.columnMapping.mode", "none") != "none"
            if is_mapped or action.get("add", {}).get("deletionVector"):
                raise ValueError(
                    f"{table} is a Delta table with deleted rows or renamed columns. {_ADVICE}"
                )
            live |= {action["add"]["path"]: None} if "add" in action else {}
    return [table.absolute() / unquote(path) for path in live]
