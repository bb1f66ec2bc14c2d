"""What the package pickles, and how it opens what earlier releases pickled.

A pickle holds plain data and the public names of classes, so files can move without a migration.
A change to that data raises `FORMAT`, and adds a step to `read_format`.
"""

import copyreg
import io
import pickle
import sys
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, cast

import cloudpickle
import torch

from . import findings
from .diagnostics import Diagnostic, Diagnostics, Finding
from .errors import ConvergenceWarning, ReliabilityWarning

FORMAT = 5
_classes: dict[str, Any] = {}


def store_by_name(kind: type, name: str) -> None:
    """Make pickles refer to a class by this name, and not by the module that defines it."""

    def reduce(value: Any) -> Any:
        _, (_, *arguments), *rest = cast(Any, object.__reduce_ex__(value, 2))
        return new, (name, *arguments), *rest

    _classes[name] = kind
    copyreg.pickle(kind, reduce)


def new(name: str, *arguments: Any) -> Any:
    """Return an empty instance of the class with this stored name. Pickles call this function."""
    return _classes[name].__new__(_classes[name], *arguments)


def store_diagnostics(diagnostics: Diagnostics) -> list[tuple[Any, ...]]:
    """Return the diagnostics as plain data."""
    return [(one.kind.name, one.rows, one.figures, one.scope) for one in diagnostics]


def read_diagnostics(stored: Sequence[Any]) -> Diagnostics:
    """Invert `store_diagnostics`. Format 4 stored a posterior's diagnostics as warnings."""
    kinds = {kind.name: kind for kind in vars(findings).values() if isinstance(kind, Finding)}
    by_category: dict[type, Finding] = {
        ConvergenceWarning: findings.NOT_CONVERGED,
        ReliabilityWarning: findings.POOR_DESIGN,
        UserWarning: findings.FRACTIONAL_EP,
    }
    return Diagnostics(
        by_category[type(one)](text=str(one))
        if isinstance(one, Warning)
        else Diagnostic(kinds[one[0]], *one[1:])
        for one in stored
    )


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
    number, state = state["format"], {k: v for k, v in state.items() if k != "format"}
    if kind == "LOOResult":
        if number < 2:
            state["_groups"] = None
        if number < 3:
            state |= {"elbo_gap": None, "_observed": None}
            state["_closed_form"] = state["_inference"] == "exact"
        if number < 4:
            state |= {"mc_error": None, "_cavities": True, "_treatment": None, "_forecasts": ()}
            state["_group_names"] = None
        if number < 5:
            state = _result_from_text(state)
    if kind == "Posterior":
        if number < 3:
            state = {"progress": state.pop("progress", None), "parts": [{**state, "reading": {}}]}
        if number < 4:
            state |= {"n_jobs": None, "parts": [{**p, "kind": "fitted"} for p in state["parts"]]}
        if number < 5:
            for design in (part["design"] for part in state["parts"] if "design" in part):
                del design["treatment"]
                design["convergence"] = design["diagnostics"]
                for owner in (design, *design["chunks"]):
                    owner["diagnostics"] = owner.pop("concerns")
    return state


def _result_from_text(state: dict[str, Any]) -> dict[str, Any]:
    """Up to format 4 a result stored its printed notes. Recover what `compare` needs of them."""
    diagnostics = []
    for text in state.pop("_notes"):
        fails = "p_eff" in text and "Use loo" in text
        kind = findings.TOO_FLEXIBLE if fails else findings.STORED_NOTE
        diagnostics.append((kind.name, None, {"text": text}))
    diagnostics += [(name, rows, {}) for name, rows in state.pop("_doubts").items() if rows.any()]
    if state["mc_error"] is not None:
        diagnostics.append(("mc error", None, {"nats": float(state["mc_error"].max())}))
    figures = {"how": "fixed", "fixed": [], "count": 0, "redone": False, "seen": True}
    if text := state.pop("_treatment"):
        seen, fixed = "so elpd is optimistic." in text, "Held fixed" in text
        figures = {"text": text, "seen": seen, "fixed": ["some"] * fixed}
    method, _, kind = state["_method"].removesuffix(" marginals").partition(", with ")
    form = method.split()[3] if method.startswith("WAIC") else None
    closed_form, cavities = state.pop("_closed_form"), state.pop("_cavities")
    predictives = state.pop("_forecasts")
    return state | {
        "_diagnostics": [*diagnostics, (findings.HYPERPARAMETERS.name, None, figures)],
        "_method": ("waic" if form else method, kind or None, form),
        "_basis": "closed form" if closed_form else "cavities" if cavities else "other",
        "_predictives": predictives,
        "_row_labels": None,
    }


class _Unpickler(pickle.Unpickler):
    """Finds the one internal class that format 4 named by its module."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("gpytorch_loo.adapters.botorch", "Warp"):
            return _classes["OutcomeTransform"]
        return super().find_class(module, name)


class CodePickler(cloudpickle.Pickler):
    """cloudpickle's pickler, mended for code that uses torch and a name `classes` or `ops`."""

    def reducer_override(self, value: Any) -> Any:
        if value is torch.classes or value is torch.ops:  # it takes them for submodules in use
            return getattr, (torch, "ops" if value is torch.ops else "classes")
        return super().reducer_override(value)


class UserCode:
    """A user's function inside a result, which must pickle and open whether or not that does.

    It is stored as a pickle of its own, which is read only when it is called for.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self._stored: tuple[bytes | str, str | None] | None = None

    def on(self, device: torch.device) -> Any:
        """Return the function. If it is read from a pickle, its tensors go to this device."""
        if self._function is None:
            content, python = self.state()
            try:
                if isinstance(content, str):
                    raise pickle.PicklingError(content)
                if python not in (None, sys.implementation.cache_tag):
                    raise pickle.UnpicklingError(f"it holds the bytecode of {python}")
                module = SimpleNamespace(Unpickler=_Unpickler, __name__="pickle")
                self._function = torch.load(io.BytesIO(content), device, module, weights_only=False)
            except Exception as error:
                raise ValueError(
                    f"This check needs the model's own likelihood or outcome transform, which did "
                    f"not survive pickling: {error}. Import or define its class first, or call "
                    "gloo.loo again."
                ) from error
        return self._function

    def state(self) -> tuple[bytes | str, str | None]:
        """Return the pickle or the reason why there is none, and the Python that its code needs."""
        if self._stored is None:
            by_value: Any = SimpleNamespace(Pickler=CodePickler, __name__="cloudpickle")
            for module, python in ((pickle, None), (by_value, sys.implementation.cache_tag)):
                try:
                    torch.save(self._function, buffer := io.BytesIO(), module)
                except Exception as error:
                    self._stored = str(error), None
                else:
                    self._stored = buffer.getvalue(), python
                    break
        assert self._stored is not None
        return self._stored

    @staticmethod
    def from_state(state: tuple[bytes | str, str | None]) -> "UserCode":
        """The inverse of `state`."""
        code = UserCode(None)
        code._stored = state
        return code
