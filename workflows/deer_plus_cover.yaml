# A candidate of docs/start/worked-example.md: does the amount of forest within 500 m matter too?
catalog: ../data_catalog.yaml
telemetry: deer
grid: {resolution: 200, crs: "EPSG:3035"}
imputation: {error_sd: 10, draws: 3}
drivers:
  forest: {kind: location, raster: deer_forest}
  select_forest: {kind: selection, raster: deer_forest}
  cover: {kind: selection, raster: deer_forest_500}
methods: [exact]
exact: {states: 2}
