# Oystercatchers breeding in Assen (study O_ASSEN), from two yearly Movebank exports and their reference table.
catalog: ../data_catalog.yaml
telemetry: oystercatchers
grid: {resolution: 200}
imputation: {model: ctcrw, draws: 10, step: 1min}
drivers:
  persistence: {kind: persistence}
methods: [rubin]
seed: 1
