"""A JSON array of objects, one to a row. It is read whole, as it may be all on one line."""

import json
import re

from splitfit_agent.files.decoding import marked_encoding
from splitfit_agent.files.formats.json_lines import Record, without_repeats
from splitfit_agent.files.source import Source
from splitfit_core.errors import InputError, NoRowsError

_OPENING = re.compile(r'\s*\[\s*(\{\s*("[^"\n]*"\s*:|\})|\]\s*\Z)')


def is_array(source: Source) -> bool:
    opening = source.opening().decode(marked_encoding(source) or "latin-1", errors="replace")
    return _OPENING.match(opening) is not None


def records_of(data: bytes, encoding: str | None) -> dict[int, Record]:
    """By number, from 1. What cannot be decoded leaves a mark in its own cell."""
    text = data.decode(encoding or "utf-8", errors="replace")
    try:
        records = json.loads(text, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        fault = "its JSON is damaged, cut short or not one array"
        place = ""
        if isinstance(error, json.JSONDecodeError):
            place = f", at line {error.lineno}, column {error.colno}"
        raise InputError(f"{fault}{place}.", shareable=f"{fault}.") from None
    if not records:
        raise NoRowsError("it is empty.")
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict):
            fault = "of its JSON array is not an object with each key once."
            raise InputError(f"row {number} {fault}", shareable=f"a row {fault}")
    return dict(enumerate(records, 1))
