"""The length of a series' step."""

YEAR = 365.25

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": YEAR / 12, "year": YEAR}


def step_days(step: str | None) -> float | None:
    """The days in a step such as "7 days" or "1 month"; None unless it is of the calendar."""
    count, _, unit = (step or "").removesuffix("s").partition(" ")
    return float(count) * _DAYS[unit] if unit in _DAYS else None
