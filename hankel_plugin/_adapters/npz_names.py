"""What the names of the arrays in an npz file say about them."""

from __future__ import annotations

import re
from dataclasses import dataclass

from .build import INPUT, NOT_POSITIVE, SELF_ENERGY

#: Names of the grid of each estimator, in lower case.
AXES = {
    "tau": ("tau", "taus", "times", "tau_grid", "tau_mesh"),
    "matsubara": ("omega_n", "omega", "wn", "w_n", "iw", "iwn", "iw_n", "frequencies"),
    "legendre": ("l",),
}
ERRORS = ("err", "error", "errors", "std", "stderr")

_ESTIMATORS = {
    **dict.fromkeys(("tau",), "tau"),
    **dict.fromkeys(("iw", "iwn", "iomega", "wn", "omega", "matsubara"), "matsubara"),
    **dict.fromkeys(("l", "leg", "legendre"), "legendre"),
}
_GREEN = ("g", "gf", "green", "values", "data", "mean", "bins", "runs", "samples", "raw", "up", "down", "dn")
_OTHERS = {
    **dict.fromkeys(("exact", "true", "truth"), "an exact answer, which has no noise"),
    **dict.fromkeys(("g0", "delta", "hyb"), INPUT),
    **dict.fromkeys(("sigma", "s"), SELF_ENERGY),
    **dict.fromkeys(("f", "m"), NOT_POSITIVE),
    **dict.fromkeys(
        ("nn", "chi"), "a correlator, of which only the diagonal elements are positive functions"
    ),
}
_UNKNOWN = "its name is not that of a measured Green's function, such as g_tau, g_l or g_iw"


@dataclass(frozen=True)
class Role:
    #: None if the name does not say.
    estimator: str | None
    #: Why it is not denoised by default, or None.
    left_out: str | None
    is_boson: bool


def role_of(key: str) -> Role | None:
    """None for a grid or an error bar."""
    name = key.lower()
    words = re.split(r"[_/ .-]+", re.sub(rf"^g({'|'.join(_ESTIMATORS)})(?![a-z])", r"g_\1", name))
    if any(name in names for names in AXES.values()) or any(word in ERRORS for word in words):
        return None
    estimator = next((_ESTIMATORS[word] for word in words if word in _ESTIMATORS), None)
    rest = [word for word in words if word not in _ESTIMATORS]
    measured = rest and all(word in _GREEN or word.isdigit() for word in rest) and not rest[0].isdigit()
    left_out = None if measured else next((_OTHERS[word] for word in rest if word in _OTHERS), _UNKNOWN)
    return Role(estimator, left_out, "nn" in rest or "chi" in rest)
