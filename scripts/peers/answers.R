#!/usr/bin/env Rscript
# What nlme, lme4, survival, mgcv and emmeans say on the real studies. Writes tests/peers/answers.csv.
# Usage: Rscript scripts/peers/answers.R DATA_FOLDER
# Mixed models are fitted by maximum likelihood. Limits are 95% and normal, and tests are Wald's, unless a comment
# says otherwise. A contrast is the second arm, in alphabetical order, less the first. The group "all" is everybody.
suppressMessages({library(nlme); library(lme4); library(survival); library(mgcv); library(emmeans)})
emm_options(lmer.df = "asymptotic", msg.interaction = FALSE)
read_study <- function(name, ...) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")), ...)


# Each of these functions returns some rows of the table.

figures <- function(quantity, estimate = NA, se = NA, group = "all", point = NA, df = NA,
                    lower = estimate - qnorm(0.975) * se, upper = estimate + qnorm(0.975) * se,
                    statistic = NA, p_value = NA) {
  data.frame(quantity, group = as.character(group), point, estimate, se, lower, upper, statistic, df, p_value,
             row.names = NULL)
}

# Estimates with a test of zero: z, or t if `df` is finite.
tested <- function(quantity, estimate, se, group, point = NA, df = Inf) {
  margin <- qt(0.975, df) * se
  figures(quantity, estimate, se, group, point, ifelse(is.finite(df), df, NA), estimate - margin, estimate + margin,
          estimate / se, 2 * pt(-abs(estimate / se), df))
}

# The delta method: `answer` is a function of the parameters. With `logged`, limits are found on the log scale.
derived <- function(quantity, answer, parameters, covariance, ..., logged = FALSE) {
  estimate <- answer(parameters)
  gradient <- numDeriv::jacobian(answer, parameters)
  se <- sqrt(rowSums(gradient %*% covariance * gradient))
  if (!logged) return(figures(quantity, estimate, se, ...))
  ratio <- exp(qnorm(0.975) * se / estimate)
  figures(quantity, estimate, se, ..., lower = estimate / ratio, upper = estimate * ratio)
}

fixed <- function(fit) if (inherits(fit, "merMod")) fixef(fit) else coef(fit)

estimates <- function(fit, wanted = names(fixed(fit))) {
  at <- match(wanted, names(fixed(fit)))
  tested("effect", fixed(fit)[at], sqrt(diag(as.matrix(vcov(fit))))[at], wanted)
}

log_likelihood <- function(fit) figures("log_likelihood", as.numeric(logLik(fit)))

# Type II: each term is tested after all the others, except those that contain it. The statistic is chi-squared.
term_tests <- function(fit, data) {
  fixed_part <- terms(reformulas::nobars(formula(fit)))
  term_of_column <- attr(model.matrix(fixed_part, data), "assign")
  variables <- attr(fixed_part, "factors") > 0
  wald <- function(terms) {
    columns <- term_of_column %in% terms
    if (any(columns)) mahalanobis(fixed(fit)[columns], FALSE, as.matrix(vcov(fit)[columns, columns])) else 0
  }
  statistic <- sapply(seq_len(ncol(variables)), function(term) {
    containing <- which(apply(variables >= variables[, term], 2, all))
    wald(containing) - wald(setdiff(containing, term))
  })
  df <- tabulate(term_of_column)
  figures("term_test", group = colnames(variables), statistic = statistic, df = df,
          p_value = pchisq(statistic, df, lower.tail = FALSE))
}

# `at` gives the points first, and then the value of any other covariate.
means_and_contrasts <- function(fit, data, arm, at) {
  time <- names(at)[1]
  grid <- emmeans(fit, arm, by = time, at = at, data = data, df = Inf, mode = "asymptotic")
  means <- summary(grid)
  contrasts <- summary(contrast(grid, "revpairwise"))
  rbind(figures("mean", means$emmean, means$SE, means[[arm]], means[[time]]),
        tested("contrast", contrasts$estimate, contrasts$SE, paste(rev(unique(means[[arm]])), collapse = " - "),
               contrasts[[time]]))
}

spreads <- function(fit) {
  table <- as.data.frame(VarCorr(fit))
  is_sd <- is.na(table$var2)
  group <- ifelse(is_sd & !is.na(table$var1), paste(table$grp, table$var1), table$grp)
  figures(ifelse(is_sd, "sd", "correlation"), table$sdcor, group = group)
}

lines_fit <- function(formula, data) lmer(formula, data, REML = FALSE, control = lmerControl(optimizer = "bobyqa"))

mixed_model <- function(fit, data, arm, at) {
  rbind(log_likelihood(fit), estimates(fit), spreads(fit), means_and_contrasts(fit, data, arm, at),
        term_tests(fit, data))
}

# Bell and McCaffrey's (2002) CR2 errors and degrees of freedom, with the fitted covariance as the working model, for
# each row of `combinations`. The adjustment is that of Pustejovsky and Tipton (2018).
cluster_robust <- function(fit, cluster, combinations) {
  x <- getME(fit, "X")
  variance <- sigma(fit)^2 * (as.matrix(crossprod(getME(fit, "A"))) + diag(nrow(x)))
  bread <- as.matrix(vcov(fit))
  of_residuals <- variance - x %*% bread %*% t(x)
  # Its row for a cluster, times the residuals, is that cluster's adjusted influence on one combination.
  influences <- function(combination) t(sapply(split(seq_along(cluster), cluster), function(rows) {
    root <- chol(variance[rows, rows])
    inner <- eigen(root %*% of_residuals[rows, rows] %*% t(root), symmetric = TRUE)
    adjustment <- t(root) %*% inner$vectors %*% (t(inner$vectors) / sqrt(inner$values)) %*% root
    replace(numeric(nrow(x)), rows, combination %*% bread %*% t(x[rows, ]) %*% chol2inv(root) %*% adjustment)
  }))
  data.frame(t(apply(combinations, 1, function(combination) {
    weights <- influences(combination)
    between <- weights %*% of_residuals %*% t(weights)
    c(estimate = sum(combination * fixef(fit)), se = sqrt(sum((weights %*% (getME(fit, "y") - x %*% fixef(fit)))^2)),
      df = sum(diag(between))^2 / sum(between^2))
  })))
}

# Applies `answer` to everybody, and then to each arm.
overall_and_by <- function(data, arm, answer) {
  groups <- c(list(all = data), split(data, data[[arm]]))
  do.call(rbind, Map(function(rows, name) transform(answer(rows), group = name), groups, names(groups)))
}

# The mean of those who were seen at each planned visit.
observed_means <- function(data, arm, response, visit) overall_and_by(data, arm, function(rows) {
  values <- split(rows[[response]], rows[[visit]])
  figures("mean", sapply(values, mean), sapply(values, sd) / sqrt(lengths(values)), point = as.numeric(names(values)))
})

# Greenwood's errors, with limits on the log scale as is survfit's default.
kaplan_meier <- function(subjects, arm, formula, times) overall_and_by(subjects, arm, function(rows) {
  curve <- summary(survfit(formula, rows), times = times)
  figures("survival", curve$surv, curve$std.err, point = curve$time, lower = curve$lower, upper = curve$upper)
})

# Events for each day at risk, and Nelson and Aalen's mean cumulative count, which is that of a subject who stays at
# risk throughout. Both errors take the subjects as the independent units.
counted <- function(data, arm, times) overall_and_by(data, arm, function(rows) {
  events <- rowsum(rows$event, rows$id)
  days <- rowsum(rows$t.stop - rows$t.start, rows$id)
  rate <- sum(events) / sum(days)
  curve <- summary(survfit(Surv(t.start, t.stop, event) ~ 1, rows, id = id, robust = TRUE), times = times)
  rbind(figures("rate", rate, sqrt(sum((events - rate * days)^2)) / sum(days)),
        figures("cumulative_count", curve$cumhaz, curve$std.chaz, point = curve$time))
})

frailty_model <- function(data, arm) {
  fit <- coxph(reformulate(c(arm, "frailty(id, distribution = 'gaussian')"), "Surv(t.start, t.stop, event)"), data)
  rbind(estimates(fit), figures("sd", sqrt(fit$history[[1]]$theta), group = "id (Intercept)"))
}

# Tonnes in each year, over a grid whose cells are 4 km². The response is kg for each km², perhaps through an offset.
# mgcv's covariance rests on the expected information. The rows "total_observed" have the observed one in its place.
yearly_totals <- function(formula, tows, grid) {
  fit <- gam(formula, tw(), tows, method = "REML")
  power <- fit$family$getTheta(TRUE)
  excess <- (power - 1) * (fit$y - fitted(fit)) * fitted(fit)^(1 - power) / fit$scale  # of a row's observed weight
  observed <- solve(solve(vcov(fit)) + crossprod(model.matrix(fit), excess * model.matrix(fit)))
  totals <- lapply(sort(unique(tows$year)), function(year) {
    x <- predict(fit, cbind(grid, year, area_swept = 1), type = "lpmatrix")
    total <- function(beta) 4 * sum(exp(x %*% beta)) / 1000
    rbind(derived("total", total, coef(fit), vcov(fit), point = year, logged = TRUE),
          derived("total_observed", total, coef(fit), observed, point = year, logged = TRUE))
  })
  rbind(do.call(rbind, totals), figures("power", power))
}

answers <- NULL
record <- function(study, model, ...) answers <<- rbind(answers, cbind(study, model, rbind(...)))


# Depression. Points are weeks, and means are at the patients' average baseline.
visits <- read_study("depression", colClasses = c(PATIENT = "factor", POOLINV = "factor"))
patients <- visits[!duplicated(visits$PATIENT), ]
weeks <- c(1, 2, 4, 6)
at <- list(week = weeks, BASVAL = mean(patients$BASVAL))

# A mean for each visit and an unstructured covariance. The variances of gls's effects carry a factor N / (N - p).
visits$visit <- match(visits$week, weeks)
fit <- gls(CHANGE ~ factor(week) * (THERAPY + BASVAL), visits, corSymm(form = ~ visit | PATIENT),
           varIdent(form = ~ 1 | week), method = "ML")
record("depression", "unstructured", log_likelihood(fit), estimates(fit),
       means_and_contrasts(fit, visits, "THERAPY", at), term_tests(fit, visits))

# A line for each patient, and then also a level for each centre.
fit <- lines_fit(CHANGE ~ week * THERAPY + BASVAL + (week | PATIENT), visits)
record("depression", "lines", mixed_model(fit, visits, "THERAPY", at))
centres <- lines_fit(CHANGE ~ week * THERAPY + BASVAL + (week | PATIENT) + (1 | POOLINV), visits)
record("depression", "lines_and_centres", mixed_model(centres, visits, "THERAPY", at))

# The lines alone, with errors that take the centres as the independent units. Limits and tests use t.
named <- names(fixef(fit))
differences <- outer(rep(1, 4), named == "THERAPYPLACEBO") + outer(weeks, named == "week:THERAPYPLACEBO")
record("depression", "lines_clustered",
       with(cluster_robust(fit, visits$POOLINV, diag(length(named))), tested("effect", estimate, se, named, df = df)),
       with(cluster_robust(fit, visits$POOLINV, differences),
            tested("contrast", estimate, se, "PLACEBO - DRUG", weeks, df)))

record("depression", "observed", observed_means(visits, "THERAPY", "CHANGE", "week"))

# A patient drops out at the planned visit after the last that it attended, so survival is the share still attending.
last <- tapply(visits$visit, visits$PATIENT, max)[as.character(patients$PATIENT)]
patients <- transform(patients, end = weeks[pmin(last + 1, 4)], dropped = last < 4)
record("depression", "kaplan_meier", kaplan_meier(patients, "THERAPY", Surv(end, dropped) ~ 1, weeks[-1]))


# AIDS. Points are months. Those who were seen at a visit are survivors.
visits <- read_study("aids")
record("aids", "kaplan_meier", kaplan_meier(visits[!duplicated(visits$patient), ], "drug", Surv(Time, death) ~ 1,
                                            c(2, 6, 12, 18)))
record("aids", "observed", observed_means(visits, "drug", "CD4", "obstime"))
# A line for each patient, ignoring death.
fit <- lines_fit(CD4 ~ obstime * drug + (obstime | patient), visits)
record("aids", "lines", mixed_model(fit, visits, "drug", list(obstime = c(0, 2, 6, 12, 18))))


# Prednisone in cirrhosis. Points are years.
visits <- read_study("prothro")
record("prothro", "kaplan_meier", kaplan_meier(visits[!duplicated(visits$id), ], "treat", Surv(Time, death) ~ 1,
                                               c(1, 2, 5, 8, 10)))
# A line for each patient, ignoring death.
fit <- lines_fit(pro ~ time * treat + (time | id), visits)
record("prothro", "lines", mixed_model(fit, visits, "treat", list(time = c(0, 1, 2, 5, 8))))


# Primary biliary cirrhosis. Points are years of 365.25 days.
visits <- transform(read_study("pbcseq"), year = day / 365.25, end = futime / 365.25, trt = factor(trt))
patients <- visits[!duplicated(visits$id), ]
years <- c(0, 2, 5, 8, 10)
# Death with transplants censored, and then death or a transplant.
record("pbcseq", "kaplan_meier", kaplan_meier(patients, "trt", Surv(end, status == 2) ~ 1, years[-1]))
record("pbcseq", "kaplan_meier_any_cause", kaplan_meier(patients, "trt", Surv(end, status > 0) ~ 1, years[-1]))
# A line of log bilirubin for each patient, ignoring death.
fit <- lines_fit(log(bili) ~ year * trt + (year | id), visits)
record("pbcseq", "lines", mixed_model(fit, visits, "trt", list(year = years)))
# The same lines, with an effect of the arm that depends on age. Means are at the patients' average age.
fit <- lines_fit(log(bili) ~ year + trt * age + (year | id), visits)
record("pbcseq", "lines_by_age", mixed_model(fit, visits, "trt", list(year = years, age = mean(patients$age))))

# An enlarged liver, with a level for each patient in the log odds, by adaptive quadrature. Means and contrasts are
# chances averaged over those levels, and their errors include that of the levels' sd.
fit <- glmer(hepato ~ year * trt + (1 | id), visits, binomial, nAGQ = 25, control = glmerControl(optimizer = "bobyqa"))
parameters <- c(getME(fit, "theta"), fixef(fit))
covariance <- 2 * solve(fit@optinfo$derivs$Hessian)
chances <- function(parameters, arm) {
  z <- seq(-8, 8, 0.05)
  log_odds <- outer(drop(cbind(1, years, arm, years * arm) %*% parameters[-1]), parameters[1] * z, "+")
  drop(plogis(log_odds) %*% dnorm(z)) * 0.05
}
by_arm <- derived("mean", function(x) c(chances(x, 0), chances(x, 1)), parameters, covariance,
                  group = rep(0:1, each = length(years)), point = years)
difference <- derived("contrast", function(x) chances(x, 1) - chances(x, 0), parameters, covariance)
record("pbcseq", "yes_no", log_likelihood(fit), estimates(fit), spreads(fit), by_arm,
       tested("contrast", difference$estimate, difference$se, "1 - 0", years), term_tests(fit, visits))


# Readmissions and episodes of delirium. Points are days, and a patient is at risk only within its rows.
# Each model is Cox's, with a Gaussian frailty for each patient.
rows <- read_study("readmission")
record("readmission", "frailty", frailty_model(rows, "chemo"))
record("readmission", "observed", counted(rows, "chemo", c(100, 365, 730, 1460)))
rows <- transform(read_study("delirium"), event = del)
record("delirium", "frailty", frailty_model(rows, "treatment"))
record("delirium", "observed", counted(rows, "treatment", c(3, 7, 14)))


# Trawl surveys, by Tweedie models with a fixed level for each year, a surface and a curve of depth. Points are years.
record("cod", "tweedie", yearly_totals(density ~ factor(year) + s(X, Y, k = 40) + s(log(depth)),
                                       read_study("cod"), read_study("cod_grid")))
record("dogfish", "tweedie",
       yearly_totals(catch_weight ~ factor(year) + s(X, Y, k = 40) + s(log(depth)) + offset(log(area_swept)),
                     read_study("dogfish"), read_study("dogfish_grid")))


# Loa loa: the share infected, with a surface and the elevation in kilometres, and then also a level for each village.
villages <- transform(read_study("loaloa"), elevation_km = ELEVATION / 1000, village = factor(seq_along(NO_INF)))
fit <- gam(cbind(NO_INF, NO_EXAM - NO_INF) ~ s(LONGITUDE, LATITUDE, k = 40) + elevation_km, binomial, villages,
           method = "REML")
record("loaloa", "surface", estimates(fit, "elevation_km"),
       figures("dispersion", sum(residuals(fit, "pearson")^2) / df.residual(fit)))
fit <- update(fit, . ~ . + s(village, bs = "re"))
record("loaloa", "surface_and_villages", estimates(fit, "elevation_km"),
       figures("sd", fit$sp[["s(village)"]]^-0.5, group = "village (Intercept)"))


# Pleuropneumonia in cattle: the share of new cases in each period, with a level for each herd, by Laplace's method.
fit <- glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial)
record("cbpp", "herds", log_likelihood(fit), estimates(fit), spreads(fit), term_tests(fit, cbpp))


script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
numbers <- sapply(answers, is.numeric)
answers[numbers] <- lapply(answers[numbers], signif, 7)
write.csv(answers, file.path(dirname(script), "../../tests/peers/answers.csv"), row.names = FALSE, na = "")
