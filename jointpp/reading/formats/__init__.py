"""From a file of any format to a `Table` of cells, or from a raster to a grid."""
