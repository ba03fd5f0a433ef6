"""What a report calls an exposure, its values and its lags."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from analysis.fit_report.estimates import TableFit

_TEMPERATURE = re.compile(
    r"(^|[^a-z]|mean|min|max|avg|air|app)temp(?!o)|utci|wbgt|humidex|heat.?index"
    r"|(^|[^a-z])t.?(mean|min|max|avg|ave|med|moy|app|2m|mpd?|as|asmin|asmax)([^a-z]|$)"
)
_DEGREES = re.compile(r"([°º]|deg(rees)?) ?[cfk]|[cfk℃℉]|(degrees )?(celsius|fahrenheit|kelvin)")
_SIDES = {"_cold": "_below", "_heat": "_above"}


def stated_temperature(spec: Mapping[str, Any]) -> bool | None:
    """Whether an exposure's table in the model says that it is a temperature; None if silent."""
    if "temperature" in spec:
        return bool(spec["temperature"])
    return bool(_DEGREES.fullmatch(spec["unit"].strip().lower())) if "unit" in spec else None


def is_temperature(model: Mapping[str, Any], exposure: str) -> bool:
    """As the model states, or else as the exposure's names suggest."""
    spec = model["exposure"][exposure]
    if (stated := stated_temperature(spec)) is not None:
        return stated
    names = (exposure, spec.get("column", ""), spec.get("label", ""))
    return any(_TEMPERATURE.search(name.lower()) for name in names)


def with_sides_named(rows: Iterable[dict[str, Any]], model: Mapping[str, Any]) -> Iterator[Any]:
    """Summaries with "below" and "above" for "cold" and "heat", unless they are of a temperature.

    Where the model does not say what the exposure is, the released names stay as well.
    """
    for row in rows:
        match = re.fullmatch(r"(a[fn]_[a-z]+)(_cold|_heat)", row["quantity"])
        if match and not is_temperature(model, row["exposure"]):
            yield row | {"quantity": match[1] + _SIDES[match[2]]}
            if stated_temperature(model["exposure"][row["exposure"]]) is not None:
                continue
        yield row


def sides(fit: TableFit, exposure: str) -> tuple[str, str]:
    """What the exposures below and above the reference are called."""
    return ("cold", "heat") if is_temperature(fit.record["model"], exposure) else ("below", "above")


def _spec(fit: TableFit, term: str) -> Mapping[str, Any]:
    model = fit.record["model"]
    return model["exposure"].get(term) or model["covariate"].get(term) or {}


def called(fit: TableFit, term: str) -> str:
    return str(_spec(fit, term).get("label", term))


def axis_label(fit: TableFit, term: str) -> str:
    label, unit = called(fit, term), _spec(fit, term).get("unit")
    label = label if len(label) <= 40 else f"{label[:39]}…"
    return f"{label} ({unit[:20]})" if unit else label


def with_unit(fit: TableFit, exposure: str, value: float) -> str:
    number = f"{float(f'{value:.6g}'):.10g}"
    return f"{number} {_spec(fit, exposure).get('unit', '')}".rstrip()


def rounded(fit: TableFit, exposure: str, value: float) -> float:
    """To about a thousandth of the exposure's usual spread, for a value that no user chose.

    On a log scale it is to three digits.
    """
    if _spec(fit, exposure).get("transform") == "log":
        return float(f"{value:.3g}")
    low, high = (fit.percentile(exposure, p) for p in (1, 99))
    return (
        round(float(value), 3 - math.floor(math.log10(high - low))) + 0.0 if high > low else value
    )


def reference(fit: TableFit, exposure: str) -> str:
    """What the exposure's effects are against."""
    value = fit.record["exposures"][exposure]["reference"]
    return "each estimator's minimum" if value == "minimum" else with_unit(fit, exposure, value)


def _lag_unit(fit: TableFit) -> str:
    """Such as "days" or "steps of 3 days"; "" if the table has no calendar."""
    step = fit.record.get("step") or ""
    if match := re.fullmatch(r"1 (hour|day|month|year)|7 days", step):
        return f"{match[1] or 'week'}s"
    return f"steps of {step}" if step.endswith("s") else ""


def lag_label(fit: TableFit) -> str:
    return f"Lag ({unit})" if (unit := _lag_unit(fit)) else "Lag"


def lags_in_words(fit: TableFit, first: int, last: int) -> str:
    lags = f"lag {first}" if first == last else f"lags {first} to {last}"
    return f"{lags} {_lag_unit(fit)}" if _lag_unit(fit) and last else lags


def with_noise(fit: TableFit, estimator: str) -> str:
    """An estimator's name, marked if it lacks the serial noise that the model has."""
    is_without = estimator in fit.record.get("without_serial_noise", ())
    return f"{estimator} (independent noise)" if is_without else estimator


def model_line(fit: TableFit) -> str:
    """A folder of format 1 to 3 has none."""
    return str(fit.record.get("model_line", f"Model: {fit.record['model']['family']}."))
