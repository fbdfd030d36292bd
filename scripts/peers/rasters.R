#!/usr/bin/env Rscript
# Write real rasters, and the places of real points on two of them, as CSV files into the current folder.
# Needs Debian's r-cran-spatstat.data. Prints the rasters' names as one line of JSON.
library(spatstat.data)
cells <- function(image) na.omit(data.frame(expand.grid(y = image$yrow, x = image$xcol), z = as.vector(image$v)))
fires <- clmfires.extra$clmcov100
rasters <- list(
  volcano = data.frame(expand.grid(x = seq_len(nrow(volcano)), y = seq_len(ncol(volcano))), z = as.vector(volcano)),
  gorillas = cells(gorillas.extra$elevation),
  gorillas_water = cells(gorillas.extra$waterdist),
  bei = cells(bei.extra$elev),
  bei_slope = cells(bei.extra$grad),
  clmfires = cells(fires$elevation)
)
places <- list(gorillas = gorillas, bei = bei)
for (name in names(rasters)) write.csv(rasters[[name]], paste0(name, ".csv"), row.names = FALSE)
for (name in names(places)) {
  write.csv(data.frame(x = places[[name]]$x, y = places[[name]]$y), paste0(name, "_places.csv"), row.names = FALSE)
}
cat(sprintf('{"rasters": [%s], "with_places": [%s]}\n', toString(dQuote(names(rasters), FALSE)), toString(dQuote(names(places), FALSE))))
