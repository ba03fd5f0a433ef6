"""Finding the files that an R plug-in sources, without running it."""

import os
import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from dgps import InputError
from dgps.text_files import is_hidden, read_text

MAX_HELPERS = 200
FILE_EVENT = "lagbench.r_file"
"""An audit event: a path that R code used, "written" or "named", and R's working directory."""

# A comment, a quoted name, or a string with any `source(` that leads up to it.
_TOKEN = re.compile(
    r"""\#.*|`[^`]*`|(source\s*\(\s*(?:file\s*=\s*)?)?(["'])((?:\\[\s\S]|(?!\2)[^\\])*)\2"""
)
_LISTS_FILES = re.compile(r"\b(list\.files|dir|Sys\.glob)\s*\(")
_WRITES = re.compile(r"\b(write[\w.]*|save\w*|cat|sink|pdf|png|dir\.create)\s*\(")
_SOURCES = re.compile(r"\bsource\b")


def _named_files(
    text: str, sourced: bool, lists_files: bool, here: str, folders: Sequence[Path]
) -> Iterator[tuple[str, Path]]:
    """The R files that a string may stand for, each with the path that `source` would be given.

    `here` is the folder of the file that holds the string, and `lists_files` says that its code
    lists a folder's files.
    """
    name = posixpath.normpath(text)
    is_code = sourced or name.lower().endswith(".r")
    exists = False
    for label in dict.fromkeys([name, posixpath.normpath(posixpath.join(here, name))]):
        paths = [folder / os.path.expanduser(label) for folder in folders]  # noqa: PTH111
        # Unlike Path's, these tests are false for text that cannot be a path.
        if is_code and (path := next(filter(os.path.isfile, paths), None)):
            exists = True
            yield label, path
        elif lists_files and text and (path := next(filter(os.path.isdir, paths), None)):
            for file in sorted(path.glob("*.[Rr]")):
                yield posixpath.normpath(posixpath.join(label, file.name)), file
    if is_code and not exists:
        # The last piece of a path that the code puts together, as file.path does.
        nearby = (p for depth in ("", "*/", "*/*/") for p in folders[0].glob(f"{depth}*.[Rr]"))
        for file in sorted(nearby):
            if file.name == posixpath.basename(name):
                yield file.relative_to(folders[0]).as_posix(), file


def find_helpers(
    source: str, folders: Sequence[Path], settings: Mapping[str, Any]
) -> dict[str, str]:
    """The text of each R file that `source`, its settings or those files name, by its path.

    A relative path is sought in each of `folders` in turn; the first is the plug-in's own.
    """
    helpers: dict[str, str] = {}
    waiting = [("", source, [value for value in settings.values() if isinstance(value, str)])]
    while waiting:
        here, code, given = waiting.pop()
        strings = [(m[3], bool(m[1])) for m in _TOKEN.finditer(code) if m[2]]
        without_strings = _TOKEN.sub(lambda m: m[1] or "", code)
        if not _SOURCES.search(without_strings):
            continue
        lists_files = bool(_LISTS_FILES.search(without_strings))
        for text, sourced in [*strings, *((value, False) for value in given)]:
            for label, path in _named_files(text, sourced, lists_files, here, folders):
                # A hidden file, such as .Rprofile, may hold secrets, and is never copied.
                if label not in helpers and not is_hidden(label):
                    helpers[label] = read_text(path)
                    waiting.append((posixpath.dirname(label), helpers[label], []))
            if len(helpers) > MAX_HELPERS:
                raise InputError(f"it sources more files than the limit of {MAX_HELPERS}.")
    return dict(sorted(helpers.items()))


def strings_read(code: str) -> list[str]:
    """The strings in R code, but for those on a line that plainly writes a file."""
    return [
        token[3]
        for token in _TOKEN.finditer(code)
        if token[2]
        and not _WRITES.search(code, code.rfind("\n", 0, token.start()) + 1, token.start())
    ]


def strings_listed(code: str, name: str) -> list[str]:
    """The strings in R code such as `name <- c("a", "b")`."""
    code = _TOKEN.sub(lambda token: "" if token[0].startswith("#") else token[0], code)
    string = r""""[^"]*"|'[^']*'"""
    lists = re.findall(rf"\b{name}\s*(?:<-|=)\s*((?:c\(\s*)?(?:(?:{string})\s*,?\s*)+)", code)
    return [text[1:-1] for listed in lists for text in re.findall(string, listed)]
