"""Load walrust into the sqlite3 module, and choose the files that it replicates.

    path = walrust.register("app.db", replica="s3://bucket/prefix")
    db = sqlite3.connect(path)
"""

from __future__ import annotations

import os
import sqlite3
from contextlib import closing
from urllib.parse import quote, urlencode

__all__ = ["last_error", "library_path", "load", "register"]


def library_path() -> str:
    """Return the path of the SQLite extension, for a driver other than sqlite3."""
    return os.path.join(os.path.dirname(os.path.abspath(__file__)), "libwalrust.so")


def load() -> None:
    """Add the "walrust" VFS to this process. A second call does no harm."""
    _select("NULL")


def register(path: str | os.PathLike[str], **options: str | int | os.PathLike[str] | None) -> str:
    """Replicate every later open of path in this process, and return its absolute form.

    The options are walrust's, such as replica and durability. One that is left
    out or None comes from WALRUST_<NAME> in the environment, or has its default.
    With a connection for each request, as in Django, pass flush_on_close="off".
    """
    given = {name: value for name, value in options.items() if value is not None}
    # SQLite does not read "+" as a space, which is how urlencode would write one.
    return _select("walrust_register(?, ?)", os.fspath(path), urlencode(given, quote_via=quote))


def last_error() -> str:
    """Return walrust's latest failure in this process, such as why an open failed."""
    return _select("walrust_last_error()")


def _select(expression: str, *parameters: str) -> str:
    # No connection is kept, because one must not cross a fork.
    with closing(sqlite3.connect(":memory:")) as db:
        if not hasattr(db, "enable_load_extension"):
            raise sqlite3.NotSupportedError(
                "this Python cannot load SQLite extensions: use your distribution's, "
                "or build one with --enable-loadable-sqlite-extensions"
            )
        db.enable_load_extension(True)
        db.load_extension(library_path())
        return db.execute(f"SELECT {expression}", parameters).fetchone()[0] or ""
