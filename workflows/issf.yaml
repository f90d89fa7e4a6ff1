# A walk that was simulated from a step-selection function, whose coefficients `selection` gives back.
catalog:
  telemetry:
    walk: {path: "${CTDS_DATA:-../../shared/data}/issf/fixes.csv", crs: "EPSG:32612"}
  rasters:
    forage: {path: "${CTDS_DATA:-../../shared/data}/issf/forage.tif"}
    temp: {path: "${CTDS_DATA:-../../shared/data}/issf/temp.tif"}
    pred: {path: "${CTDS_DATA:-../../shared/data}/issf/pred.tif"}
    cover:
      path: "${CTDS_DATA:-../../shared/data}/issf/cover.tif"
      categorical: true
      classes: {1: grassland, 2: forest, 3: wetland}
    dist_to_cent: {path: "${CTDS_DATA:-../../shared/data}/issf/dist_to_cent.tif"}
    dist_to_water: {path: "${CTDS_DATA:-../../shared/data}/issf/dist_to_water.tif"}
    rand: {path: "${CTDS_DATA:-../../shared/data}/issf/rand.tif"}
telemetry: walk
grid: {like: cover}
imputation: {error_sd: 1, draws: 2}
drivers:
  forage: {kind: selection, raster: forage}
  temp: {kind: selection, raster: temp, shape: quadratic}
  pred: {kind: selection, raster: pred}
  cover: {kind: selection, raster: cover, reference: grassland}
  dist_to_cent: {kind: selection, raster: dist_to_cent}
  dist_to_water: {kind: selection, raster: dist_to_water}
  rand: {kind: selection, raster: rand}
methods: [exact]
