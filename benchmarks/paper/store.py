"""Finished cells on disk, one file each, so that an interrupted run loses only the last."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Cell = dict[str, Any]


@dataclass(frozen=True)
class Store:
    folder: Path

    def read(self, key: str) -> Cell | None:
        path = self.folder / f"{key}.json"
        return json.loads(path.read_text()) if path.exists() else None

    def ensure(self, key: str, compute: Callable[[], Cell]) -> Cell:
        """The saved cell, which is computed first if there is none."""
        if (cell := self.read(key)) is not None:
            return cell
        print(f"Computing {key}", flush=True)
        cell, path = compute(), self.folder / f"{key}.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        unfinished.write_text(json.dumps(cell))
        unfinished.replace(path)
        return cell
