"""The methods of `learn_codebook`. The plan, the command and the queue all read this table."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    summary: str
    #: ``module:function``, called with a `Rig` and a `Task`. By name, so that help loads quickly.
    routine: str
    arguments: tuple[str, ...] = ()  #: the plan's arguments that it uses, beyond those of all
    needs_butterfly: bool = False
    needs_shares: bool = True  #: False if one detector is enough
    estimate: str | None = None  #: likewise called: how many readings to expect


METHODS = {
    "fit": Method(
        "fit a model to a few test patterns",
        "gm_bluesky.search.calibrate:calibrate",
        ("wiring", "previous"),
        needs_shares=False,
        estimate="gm_bluesky.search.calibrate:expected_readings",
    ),
    "gbnm": Method(
        "search as the paper does",
        "gm_bluesky.search.model_free.paper:gbnm_codebook",
        ("starts", "iterations", "agree"),
    ),
    "systematic": Method(
        "null stage by stage",
        "gm_bluesky.search.model_free.paper:systematic",
        ("wiring",),
        needs_butterfly=True,
    ),
}
