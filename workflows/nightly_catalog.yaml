# nightly.sh keeps this archive current. Add your rasters and features here.
telemetry:
  collars:
    path: ${CTDS_ARCHIVE}
