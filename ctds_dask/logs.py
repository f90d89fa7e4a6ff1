"""The package's logger, which never shows a credential."""

import logging

from ctds_dask.redaction import redact_record

log = logging.getLogger("ctds_dask")
log.addFilter(redact_record)
