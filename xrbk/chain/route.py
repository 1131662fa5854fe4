"""A route is the record of which components made a result, and why.

`jobs.plan` chooses it, a fit carries it, and every map and table of scores shows it in the
attribute ``xrbk_route``.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

FROM_PARAMS = "params= of a grid model were given, so nothing was rehearsed"


class Step(NamedTuple):
    """A step names one component of a route, and gives the reason that it was chosen."""

    component: str  # a `Component.name`
    reason: str


Route: TypeAlias = tuple[Step, ...]


def route_text(route: Route) -> str:
    """Return a route as users read it.

    >>> route_text((Step("history", "time= was given"), Step("global levels", "the default")))
    'history: time= was given; global levels: the default'
    """
    return "; ".join(f"{step.component}: {step.reason}" for step in route)
