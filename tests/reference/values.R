# The reference values in values.json. tests/studies.py writes the data and runs this.
suppressMessages({library(survival); library(sandwich); library(survey); library(splines)})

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
    zph <- cox.zph(coxph(form, data, weights = w / mean(w), robust = FALSE))
    say(paste(study, "zph", kind), zph$table[, "chisq"])
    say(paste(study, "cox", kind, "likelihood"), logLik(coxph(form, data, weights = w / mean(w))))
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

data <- read.csv("gbsg2.csv")
terms <- c("bs(age, df = 4)", "log(pnodes)", "horTh * tgrade")
grid <- lapply(c("no", "yes"), function(value) transform(data, horTh = value))
for (model in c("logistic", "cox", "weibull", "loglogistic", "lognormal")) {
  run <- function(terms) {
    form <- reformulate(terms, if (model == "logistic") "event" else "Surv(time, event)")
    switch(model, logistic = glm(form, binomial(), data, control = tight),
           cox = coxph(form, data, model = TRUE), survreg(form, data, dist = model))
  }
  tell <- function(name, values) say(paste("gbsg2", model, name), values)
  fit <- run(terms)
  main <- c(terms[1:2], "horTh", "tgrade")
  fall <- function(larger, smaller) 2 * (logLik(run(larger)) - logLik(run(smaller)))
  tell("coef", coef(fit)[names(coef(fit)) != "(Intercept)"])
  tell("error", sqrt(diag(vcov(fit)))[setdiff(names(coef(fit)), "(Intercept)")])
  tell("likelihood", logLik(fit))
  tell("tests", c(fall(terms, terms[-1]), fall(terms, terms[-2]), fall(main, main[-3]),
                  fall(main, main[-4]), fall(terms, main), fall(terms, "1")))
  tell("deviance", residuals(fit, "deviance")[1:12])
  tell("risk", sapply(grid, function(rows) mean(switch(model,
    logistic = predict(fit, rows, type = "response"),
    cox = 1 - summary(survfit(fit, rows), times = 1000)$surv,
    psurvreg(1000, predict(fit, rows, type = "lp"), fit$scale, model)))))
}
fit <- coxph(reformulate(terms, "Surv(time, event)"), data)
say("gbsg2 zph", cox.zph(fit)$table[, "chisq"])

data <- read.csv("lung.csv")
fit <- coxph(Surv(time, event) ~ age + ecog + strata(sex), data, weights = weight / mean(weight))
say("lung strata zph", cox.zph(fit)$table[, "chisq"])
say("lung strata martingale", residuals(fit)[1:12])
schoenfeld <- residuals(fit, "schoenfeld")
say("lung strata schoenfeld", colSums(schoenfeld^2 * as.numeric(rownames(schoenfeld))))

data <- read.csv("cancer.csv")
fit <- glm(cancer ~ size + part + offset(log(population)), poisson(), data, control = tight)
say("cancer coef", coef(fit))
say("cancer likelihood", logLik(fit))
say("cancer deviance", residuals(fit)[1:12])
data <- read.csv("many.csv")
fit <- glm(event ~ a + b + c, poisson(), data, control = tight)
say("many poisson coef", coef(fit))
say("many poisson robust error", sqrt(diag(sandwich(fit))))
fit <- svyglm(event ~ a + b + c, svydesign(~id, weights = ~weight, data = data), family = quasipoisson())
say("many poisson both error", sqrt(diag(vcov(fit))))

data <- read.csv("gbsg2.csv")
formulas <- readLines("formulas.txt")
say("textbook likelihoods", sapply(formulas, function(text) {
  logLik(glm(as.formula(paste("event ~", text)), binomial(), data, control = tight))
}))
fit <- glm(event ~ ns(age, df = 4), binomial(), data, control = tight)
say("natural spline coef", coef(fit))
say("natural spline beyond", predict(fit, data.frame(age = c(10, 50, 95))))

suppressMessages({library(MASS); library(nnet); library(brglm2)})
data <- transform(read.csv("gbsg2.csv"), tgrade = factor(tgrade))
form <- tgrade ~ horTh + I(age / 10) + log(pnodes) + log1p(progrec)
fit <- polr(form, data, Hess = TRUE, control = list(reltol = 1e-15))
say("polr estimate", c(fit$zeta, coef(fit)))
say("polr error", sqrt(diag(vcov(fit)))[c(names(fit$zeta), names(coef(fit)))])
say("polr likelihood", logLik(fit))
say("polr cluster error", sqrt(diag(vcovCL(fit, data$tsize)))[names(coef(fit))])
fit <- multinom(form, data, reltol = 1e-15, maxit = 1000, trace = FALSE)
say("multinom estimate", t(coef(fit)))
say("multinom error", sqrt(diag(vcov(fit))))
say("multinom likelihood", logLik(fit))
few <- subset(data[1:90, ], !(horTh == "yes" & tgrade == "I"))
fit <- brmultinom(form, few, type = "AS_mean", epsilon = 1e-10, maxit = 1000)
say("brmultinom estimate", t(coef(fit)))
say("brmultinom error", t(summary(fit)$standard.errors))

suppressMessages(library(cmprsk))
data <- read.csv("causes.csv")
X <- as.matrix(data[c("age", "sex", "ecog")])
fit <- crr(data$time, data$cause, X, gtol = 1e-12, maxiter = 50)
say("crr coef", fit$coef)
say("crr error", sqrt(diag(fit$var)))
curve <- predict(fit, X[1:2, ])
say("crr incidence", curve[findInterval(c(15, 40), curve[, 1]), -1])
say("crr strata", {
  data$event <- factor(data$cause, 0:2)
  parts <- lapply(split(data, data$sex), function(part) finegray(Surv(time, event) ~ ., part))
  coef(coxph(Surv(fgstart, fgstop, fgstatus) ~ age + ecog + strata(sex), do.call(rbind, parts),
             weights = fgwt, ties = "breslow"))
})
data <- read.csv("skewed_causes.csv")
X <- as.matrix(data[c("marker", "age", "arm")])
errors <- function(time) sqrt(diag(crr(time, data$cause, X, gtol = 1e-12, maxiter = 50)$var))
say("crr skewed error", errors(data$time))
say("crr tied error", errors(ceiling(8 * data$time)))

data <- read.csv("lung.csv")
fit <- clogit(event ~ age + sex + ecog + strata(inst), data, eps = 1e-12, toler.chol = 1e-14)
say("clogit coef", coef(fit))
say("clogit error", sqrt(diag(vcov(fit))))
say("clogit likelihood", logLik(fit))
kind <- rep(1:4, c(30, 25, 10, 35))  # of a pair: both exposed, the case, the control, neither
pairs <- data.frame(pair = rep(seq_along(kind), 2), case = rep(1:0, each = 100),
                    exposed = c(kind <= 2, kind %in% c(1, 3)))
fit <- clogit(case ~ exposed + strata(pair), pairs, eps = 1e-12, toler.chol = 1e-14)
say("clogit pairs", c(coef(fit), sqrt(vcov(fit))))

suppressMessages(library(emmeans))
data <- read.csv("gbsg2.csv")
fit <- coxph(Surv(time, event) ~ ns(age, df = 4) + horTh * tgrade + log(pnodes), data)
tell <- function(name, found) say(name, unlist(summary(found)[c("estimate", "SE")]))
tell("emmeans curve", contrast(emmeans(fit, "age", at = list(age = c(50, 35, 70))), "trt.vs.ctrl"))
tell("emmeans subgroups", contrast(emmeans(fit, ~ horTh | tgrade), "trt.vs.ctrl"))
suppressMessages(library(rms))
old <- data[c(TRUE, FALSE), ]
new <- data[c(FALSE, TRUE), ]
risk <- predict(glm(event ~ age + log(pnodes) + horTh, binomial, old), new, type = "response")
say("val.prob", val.prob(risk, new$event, pl = FALSE)[c("C (ROC)", "Slope", "Brier")])
new$score <- predict(coxph(Surv(time, event) ~ log(pnodes), old), new)
found <- concordance(Surv(time, event) ~ score, new, reverse = TRUE)
say("validated cox", c(found$concordance, sqrt(found$var)))
say("validated slope", coef(cph(Surv(time, event) ~ score, new, eps = 1e-9)))
say("restricted means", summary(survfit(Surv(time, event) ~ horTh, data), rmean = 1800)$table[, 5:6])

data <- read.csv("gbsg2.csv")
data$y <- log(data$tsize)
fit <- lm(y ~ age + log(pnodes) + horTh * tgrade, data)
say_exactly <- function(name, values) {
  cat(sprintf('"%s": [%s]\n', name, paste(sprintf("%.14g", values), collapse = ", ")))
}
say_exactly("lm table", cbind(coef(summary(fit)), confint(fit)))
say_exactly("lm scale", c(sigma(fit), logLik(fit)))
say_exactly("lm drop1", unlist(drop1(fit, test = "F")[-1, c("F value", "Pr(>F)")]))
say_exactly("lm global", unlist(anova(update(fit, . ~ 1), fit)[2, c("F", "Pr(>F)")]))
for (kind in c("confidence", "prediction")) {
  say_exactly(paste("lm", kind), predict(fit, data[1:3, ], interval = kind, level = 0.9)[, 2:3])
}
say("lm clustered", sqrt(diag(vcovCL(fit, seq_len(nrow(data)) %/% 7, type = "HC2"))))
data$lower <- ifelse(data$progrec < 10, NA, log(pmin(data$progrec, 300)))
data$upper <- ifelse(data$progrec > 300, NA, log(pmax(data$progrec, 10)))
for (law in c("gaussian", "logistic")) {
  form <- Surv(lower, upper, type = "interval2") ~ age + log(pnodes) + tgrade
  fit <- survreg(form, data, dist = law, rel.tolerance = 1e-13)
  say(paste("tobit", law), c(coef(fit), sqrt(diag(vcov(fit)))[1:5], fit$scale, logLik(fit)))
}

suppressMessages(library(ordinal))
data <- read.csv("gbsg2.csv")
data$size <- cut(data$tsize, c(0, 15, 25, 40, Inf), ordered_result = TRUE)
fit <- clm(size ~ age + log(pnodes) + horTh + tgrade, data = data)
say("nominal test", unlist(nominal_test(fit)[-1, c("LRT", "Df")]))
free <- clm(size ~ 1, nominal = ~ age + log(pnodes) + horTh + tgrade, data = data)
say("nominal global", 2 * (logLik(free) - logLik(fit)))

data$horTh <- factor(data$horTh)
data$id <- seq_len(nrow(data)) %/% 7
data$w <- 1 + seq_len(nrow(data)) %% 3
data$y <- log(data$tsize)
design <- svydesign(~id, weights = ~w, data = data)
fits <- list(
  linear = svyglm(y ~ age + log(pnodes), design),
  logistic = svyglm(event ~ age + log(pnodes), design, family = quasibinomial)
)
for (model in names(fits)) {
  means <- svypredmeans(fits[[model]], ~horTh)
  difference <- svycontrast(means, c(-1, 1))
  say(paste("svypredmeans", model), c(coef(means), SE(means), SE(difference)))
}
