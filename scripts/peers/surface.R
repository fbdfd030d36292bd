#!/usr/bin/env Rscript
# A thin plate spline by REML in mgcv. Prints one line of JSON, with its error and the share of the truth in its band.
# Usage: surface.R SAMPLE.csv TRUTH.csv K   (columns: x, y, z)
suppressMessages(library(mgcv))
given <- commandArgs(TRUE)
truth <- read.csv(given[2])
fit <- gam(z ~ s(x, y, k = as.integer(given[3])), data = read.csv(given[1]), method = "REML")
map <- predict(fit, truth, se.fit = TRUE)
miss <- map$fit - truth$z
cat(sprintf('{"error": %g, "covered": %g}\n', sqrt(mean(miss^2)), mean(abs(miss) < qnorm(0.975) * map$se.fit)))
