"""Progress bars, which by default appear only once the work has proved slow."""

from typing import Any

from tqdm.auto import tqdm

_QUIET_SECONDS = 2


def bar(progress: bool | None, description: str, total: int | None, unit: str) -> Any:
    """A bar, as a context. `total` is None where the amount of work is not known."""
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        unit_scale=unit == "point",
        disable=total == 0 or not (progress or progress is None),
        delay=0 if progress else _QUIET_SECONDS,
    )
