# The reference values in values.json. tests/studies.py writes the data and runs this.
suppressMessages({library(survival); library(sandwich); library(survey)})

say <- function(name, values) {
  cat(sprintf('"%s": [%s]\n', name, paste(sprintf("%.10g", values), collapse = ", ")))
}
tight <- glm.control(epsilon = 1e-13)

robust <- function(study, columns, id) {
  data <- read.csv(paste0(study, ".csv"))
  times <- if (is.null(data$entry)) "Surv(time, event)" else "Surv(entry, time, event)"
  for (kind in c("cluster", if (is.null(data$entry)) c("robust", "sampling", "both"))) {
    data$w <- if (kind %in% c("sampling", "both")) data$weight else 1
    data$unit <- if (kind %in% c("cluster", "both")) data[[id]] else seq_len(nrow(data))
    tell <- function(model, estimate, covariance) {
      say(paste(study, model, kind, "coef"), estimate[columns])
      say(paste(study, model, kind, "error"), sqrt(diag(covariance))[match(columns, names(estimate))])
    }
    form <- reformulate(columns, times)
    fit <- coxph(form, data, weights = w, cluster = unit, eps = 1e-11)
    tell("cox", coef(fit), vcov(fit))
    if (!is.null(data$entry)) next
    for (model in c("weibull", "loglogistic", "lognormal")) {
      fit <- survreg(form, data, weights = w, dist = model, rel.tolerance = 1e-13)
      estimate <- c(coef(fit), log_scale = log(fit$scale))
      change <- diag(length(estimate))
      if (model == "weibull") {  # to log hazard ratios, by the delta method
        change[, length(estimate)] <- -estimate
        change <- -change / fit$scale
        estimate <- -estimate / fit$scale
      }
      # In survival 3.5-3, survreg's own robust variance leaves the weights out of these.
      moves <- residuals(fit, "dfbeta", collapse = data$unit, weighted = TRUE)
      tell(model, estimate, crossprod(moves %*% t(change)))
    }
    form <- reformulate(columns, "event")
    if (kind %in% c("sampling", "both")) {
      design <- svydesign(~unit, weights = ~w, data = data)
      fit <- svyglm(form, design, family = quasibinomial(), control = tight)
      tell("logistic", coef(fit), vcov(fit))
    } else {
      fit <- glm(form, binomial(), data, control = tight)
      tell("logistic", coef(fit), vcovCL(fit, data$unit))
    }
  }
}
robust("lung", c("age", "sex", "ecog"), "inst")
robust("many", c("a", "b", "c"), "id")
robust("heart", c("age", "year", "surgery", "transplant"), "id")
robust("recur", c("age", "treat"), "id")
