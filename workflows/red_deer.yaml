# A red deer in northern Germany, with a fix every 6 h: what forest does to its travel, and when and where it rests.
catalog: ../data_catalog.yaml
telemetry: deer
timezone: Europe/Berlin
grid: {resolution: 200, crs: "EPSG:3035"}
drivers:
  forest: {kind: location, raster: deer_forest}
methods: [rubin, exact]
exact: {approximate: false, rhythm: {period: 24h, knots: 6h}}
seed: 1
