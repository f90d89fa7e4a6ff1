# Two harbour seals (NOAA) on either side of 180° in the Aleutians, from Wildlife Computers' Argos and FastGPS fixes.
# Both walks fit at the Brownian limit, so persistence reflects `step` more than the seals, as the run warns.
catalog: ../data_catalog.yaml
telemetry: seals
animals: [PV2014_2016_10A0586, PV2016_3021_15A0891]
grid: {resolution: 2000}
imputation: {model: ctcrw, draws: 10, step: 15min, error_sd: 50}   # error_sd is for the FastGPS fixes
drivers:
  persistence: {kind: persistence}
methods: [rubin]
seed: 1
