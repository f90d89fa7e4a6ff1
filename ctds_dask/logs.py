"""The package's logger, which never shows a credential or a control character."""

import logging
import re

from ctds_dask.redaction import redact_record

# Unicode's controls but for tab and line feed, its other line breaks, and what turns the direction of a line.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """`text` with an escape, such as `\\x1b`, for each character that a terminal would obey."""
    return _CONTROL.sub(lambda control: control[0].encode("unicode_escape").decode(), text)


def _escape_record(record: logging.LogRecord) -> bool:
    """For a record that `redact_record` has turned into text."""
    record.msg = printable(record.msg)
    if record.exc_text:
        record.exc_text = printable(record.exc_text)
    return True


log = logging.getLogger("ctds_dask")
log.addFilter(redact_record)
log.addFilter(_escape_record)
