"""Random cells and bytes for the table's parsers, which must give a result or `InputError`.

python -m tests.dgps.tables.fuzzing SECONDS
"""

import random
import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from dgps import InputError
from tests.dgps.tables.forms import TIME_FORMS, in_form, read, series

PIECES = [
    *"0123456789-/.,:+ ()<>WQMTZe_'%\t\n\0\u2212\u2013\u00a0\u0663\u00b2\uff11",
    *("2015", "0000", "9999", "53", "00", "31", "Feb", "am", "pm", "utc", "Total", "NA", "inf"),
    *("1e999", "1e-999", "9" * 30, " " * 300, "1," * 2000, "24:60", "+99:99", "week ", "-1"),
]
FORMS = {
    name: in_form(name, series(times[:40])).astype(str) for name, (times, _) in TIME_FORMS.items()
}


def spoilt(rng, text):
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randint(0, len(text))
        text = (
            text[:start] + rng.choice([*PIECES, ""]) + text[start + rng.choice([0, 1, 2, 4, 99]) :]
        )
    return text


def saved(rng, table, path):
    """As text, perhaps spoilt anywhere."""
    text = table.to_csv(index=False, sep=rng.choice(",,;\t| "))
    for _ in range(rng.choice([0, 0, 1, 3])):
        place = rng.randint(0, len(text))
        text = text[:place] + rng.choice([*'"\r\n\0\x1a,; \xe9', ' "', "\n\n"]) + text[place:]
    raw = text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace")
    path.write_bytes(raw[: rng.choice([None, None, None, rng.randint(0, len(raw))])])
    return path


def trial(seed):
    """Spoil a few cells of a table, or a whole column in one way. Returns whether it was read."""
    rng = random.Random(seed)
    table = FORMS[rng.choice(list(FORMS))].astype(object)
    name = rng.choice([*table, *table.columns[2:]])
    if rng.random() < 0.3:
        table[name] = [spoilt(random.Random(seed), text) for text in table[name]]
    for row in rng.sample(range(40), rng.choice([0, 1, 1, 3, 40])):
        table.loc[row, name] = spoilt(rng, table.loc[row, name])
    options = {
        "date": ",".join(table.columns[2:]),
        "step": rng.choice(["hour", "day", "week", "month", "year"]),
        "date_order": rng.choice(["dmy", "mdy", "ymd"]),
        "timezone": rng.choice(["UTC", "Europe/Madrid", "America/Sao_Paulo"]),
        "exclude": spoilt(rng, "2015-12:2016-01-05") if rng.random() < 0.5 else "2015-12-03:",
        "running_total": rng.random() < 0.3,
        "decimal": rng.choice(".,"),
        "covariate": {"season": {"kind": "season"}},
        "missing": [spoilt(rng, "NA")],
    }
    keys = {key: value for key, value in options.items() if rng.random() < 0.2}
    if rng.random() < 0.15:
        table, keys["join"] = table.drop(columns="x"), table.drop(columns="y")
    try:
        with warnings.catch_warnings(action="error"), TemporaryDirectory() as folder:
            read(saved(rng, table, Path(folder, "table")) if rng.random() < 0.4 else table, **keys)
    except InputError:
        return False
    return True


if __name__ == "__main__":
    end, outcomes, longest = time.monotonic() + float(sys.argv[1]), Counter(), (0.0, 0)
    while (start := time.monotonic()) < end:
        try:
            outcomes["read" if trial(seed := random.getrandbits(32)) else "refused"] += 1
        except Exception as error:
            outcomes[kind := f"{type(error).__name__}: {str(error)[:50]}"] += 1
            if outcomes[kind] == 1:
                print(f"seed {seed}: {kind}", flush=True)
        longest = max(longest, (time.monotonic() - start, seed))
    print(dict(outcomes), "The longest took {:.2f} s, with the seed {}.".format(*longest))
