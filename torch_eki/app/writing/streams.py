"""Keeps messages coming, whatever the console's encoding and however full the disk."""

import codecs
import io
import logging
import os
import sys
from contextlib import suppress
from functools import partial
from typing import Any

_HANDLER = "torch_eki.spelt_out"


def _spelt_out(error: UnicodeError) -> tuple[str | bytes, int]:
    """Write the first character that the encoding lacks in a way that it has."""
    assert isinstance(error, UnicodeEncodeError)
    character, end = error.object[error.start], error.start + 1
    if "\udc80" <= character <= "\udcff":  # a byte of a path or an argument, which Python could not decode
        return bytes([ord(character) - 0xDC00]), end
    return "+/-" if character == "±" else character.encode("ascii", "backslashreplace").decode(), end


codecs.register_error(_HANDLER, _spelt_out)


def prepare_console() -> None:
    """Let a character that the console lacks cost only itself, and not the message that holds it."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def prepare_logs() -> None:
    """Do that in a job, which may be in another process, and write its log file in UTF-8."""
    prepare_console()
    for handler in logging.getLogger().handlers:
        if isinstance(handler, logging.FileHandler) and isinstance(handler.stream, io.TextIOWrapper):
            handler.stream.reconfigure(encoding="utf-8", errors=_HANDLER)
        if isinstance(handler, logging.StreamHandler):
            handler.handleError = partial(_give_up, handler)  # type: ignore[method-assign]


def _give_up(handler: Any, record: logging.LogRecord) -> None:
    """Stop writing to a full disk or a closed pipe, where logging would print a traceback for every message."""
    if not isinstance(error := sys.exception(), OSError):
        logging.StreamHandler.handleError(handler, record)
        return
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), handler.stream.fileno())  # which also takes what is left in the stream's buffer
    if not isinstance(error, BrokenPipeError):
        with suppress(OSError):
            name = getattr(handler, "baseFilename", "The output")
            print(f"Note: {name} ends here: {error.strerror}.", file=sys.stderr)
