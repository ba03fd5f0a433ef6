"""Reading the small text files that users write: studies, models and plug-ins."""

from pathlib import Path

from dgps.settings import InputError

MAX_SOURCE = 1_000_000


def read_text(path: Path) -> str:
    """A user's small text file, in UTF-8 or, with its byte-order mark, UTF-16."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_SOURCE + 1)
        if len(raw) > MAX_SOURCE:
            raise InputError(f"{path} is larger than the limit of {MAX_SOURCE:,} bytes.")
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: the file must be saved as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_hidden(label: str) -> bool:
    """Whether a path, with forward slashes, is or lies in one such as .env or .ssh/."""
    return any(step.startswith(".") and step != ".." for step in label.split("/"))
