#!/usr/bin/env Rscript
# A straight line for each person, by maximum likelihood in lme4. Needs Debian's r-cran-lme4. Prints one line of JSON.
# Usage: lme4.R DATA.csv   (columns: id, year, level, age, male). "seconds" covers lmer alone.
suppressMessages(library(lme4))
results <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(fit <- lmer(level ~ year + age + male + (year | id), results, REML = FALSE))[[3]]
estimates <- c(fixef(fit), sigma(fit), attr(VarCorr(fit)$id, "stddev"))
cat(sprintf('{"seconds": %.2f, "estimates": [%s]}\n', seconds, toString(signif(estimates, 7))))
