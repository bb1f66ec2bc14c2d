"""The format version in everything that the package pickles.

A change to what is stored raises `FORMAT`, and adds the migration to `read_format`.
"""

from typing import Any

FORMAT = 2


def with_format(state: dict[str, Any]) -> dict[str, Any]:
    """A state to pickle. Its values must be tensors, modules, public classes or built-in types."""
    return {**state, "format": FORMAT}


def read_format(state: dict[str, Any], kind: str) -> dict[str, Any]:
    """An unpickled state, in today's format."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This {kind} was stored in format {state['format']}, and this version of "
            f"gpytorch_loo reads up to format {FORMAT}. Upgrade the package."
        )
    if state["format"] < 2 and kind == "LOOResult":
        state = {**state, "_groups": None}
    return {name: value for name, value in state.items() if name != "format"}
