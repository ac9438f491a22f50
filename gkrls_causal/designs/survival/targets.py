"""What the arms are compared by. Each target is read off the cumulative incidence of the event."""

from typing import NamedTuple

from gkrls_causal.exceptions import InputError


class Measure(NamedTuple):
    """The area under a curve or its height at the horizon. The curve is survival's, or the incidence."""

    is_area: bool
    is_survival: bool
    words: str
    title: str
    """For the outcome, given the names of the `time` and the `event`, and the `horizon`."""


TARGETS = {
    "rmst": Measure(True, True, "restricted mean survival time up to", "{time} up to {horizon:g}"),
    "probability": Measure(False, True, "chance of surviving past", "survival past {time} = {horizon:g}"),
    "time_lost": Measure(
        True, False, "mean time lost to the event up to", "{time} lost to {event} up to {horizon:g}"
    ),
    "risk": Measure(False, False, "risk of the event by", "{event} by {time} = {horizon:g}"),
}


def measure_for(target: str | None, competes: bool) -> Measure:
    if target is None:
        return TARGETS["time_lost" if competes else "rmst"]
    if competes and TARGETS[target].is_survival:
        other = "time_lost" if TARGETS[target].is_area else "risk"
        raise InputError(
            f'target="{target}" is about survival, which a competing event ends too. For one cause, pass '
            f'target="{other}". For survival without any event, code every cause as 1.'
        )
    return TARGETS[target]
