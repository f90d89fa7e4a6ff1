# A candidate of docs/start/worked-example.md: does the distance to the edge of the forest matter too?
catalog: ../data_catalog.yaml
telemetry: deer
grid: {resolution: 200, crs: "EPSG:3035"}
imputation: {error_sd: 10, draws: 3}
drivers:
  forest: {kind: location, raster: deer_forest}
  select_forest: {kind: selection, raster: deer_forest}
  edge: {kind: selection, raster: deer_edge, shape: smooth, knots: [0, 100, 250, 500, 1000]}
methods: [exact]
exact: {states: 2}
