"""The rows of the paper's first table, and which inference has each."""

from ..errors import require_choice
from ..inference.ep import EP
from ..inference.exact import Exact
from ..inference.laplace import Laplace
from ..inference.rule import SiteRule
from .corrections import CORRECTIONS

_PLAIN = "gaussian", "local"
KINDS = *_PLAIN, *CORRECTIONS
_OF_RULE: dict[type, tuple[str, ...]] = {
    Exact: KINDS,
    Laplace: (*_PLAIN, "tk", "cm", "cm2", "fact"),
    EP: (*_PLAIN, "full", "1step", "fact"),
}


def require_kind(kind: str, rule: SiteRule | None = None, name: str = "marginals") -> None:
    """Refuse an unknown kind, or one that belongs to another method."""
    require_choice(name, kind, KINDS)
    own = next((kinds for owner, kinds in _OF_RULE.items() if isinstance(rule, owner)), _PLAIN)
    if rule is not None and kind not in own:
        other = "laplace" if kind in _OF_RULE[Laplace] else "ep"
        raise ValueError(
            f"{name}={kind!r} needs inference={other!r}, but the inference is {rule._name}, which "
            f"has {', '.join(map(repr, own))}."
        )


def is_global(kind: str | None, rule: SiteRule) -> bool:
    """Whether there is a correction to compute. For Gaussian noise it is one."""
    return kind in CORRECTIONS and not isinstance(rule, Exact)
