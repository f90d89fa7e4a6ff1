# A study that grows as collars report. Run it with nightly.sh, and add drivers of your own.
catalog: nightly_catalog.yaml
telemetry: collars
grid: {resolution: 100}   # add `crs`, such as your UTM zone: without it, new fixes may move the projection
imputation: {model: ctcrw, draws: 10, step: 10min}   # a stated step keeps the nights comparable
drivers:
  persistence: {kind: persistence}
methods: [rubin]
# forecast: {after: [12h, 2d], areas: farms}   # from each last fix; `areas` are features of the catalog
seed: 1
