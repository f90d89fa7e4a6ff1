# The public data sets that the studies in workflows/ use. docs/methods/validation.md says where they come from.
telemetry:
  lions:
    path: ${CTDS_DATA:-../shared/data}/lions/fixes.csv
    crs: EPSG:26713
    timezone: Etc/GMT+7
  fishers:
    path: ${CTDS_DATA:-../shared/data}/fishers/fishers.csv.gz
  deer:
    path: ${CTDS_DATA:-../shared/data}/deer/fixes.csv
    crs: EPSG:3035
  seals:
    path: ${CTDS_DATA:-../shared/data}/argos/*-Locations.csv
    max_speed: 4
  oystercatchers:
    path: ${CTDS_DATA:-../shared/data}/oystercatchers/O_ASSEN-gps-*.csv.gz
    deployments: ${CTDS_DATA:-../shared/data}/oystercatchers/O_ASSEN-reference-data.csv

rasters:
  not_forest:
    path: ${CTDS_DATA:-../shared/data}/lions/not_forest.tif
  lion_elevation:
    path: ${CTDS_DATA:-../shared/data}/lions/elevation.tif
  land_use:
    path: ${CTDS_DATA:-../shared/data}/fishers/landuse.tif
    categorical: true
  elevation:
    path: ${CTDS_DATA:-../shared/data}/fishers/elevation.tif
  human_density:
    path: ${CTDS_DATA:-../shared/data}/fishers/popden.tif
  deer_forest:
    path: ${CTDS_DATA:-../shared/data}/deer/forest.tif
  deer_edge: {from: deer_forest, derive: distance_to_edge}
  deer_forest_500: {from: deer_forest, derive: share, radius: 500}

features:
  kill_sites:
    path: ${CTDS_DATA:-../shared/data}/lions/kill_sites.csv
    crs: EPSG:26713
