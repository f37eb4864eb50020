# Writes after_the_fit.json. Its argument is the folder of the statsmodels package, whose data sets it reads:
# birth weights (Hosmer and Lemeshow), ship damage (McCullagh and Nelder), Grunfeld's investments, and Fair's survey.
suppressMessages({ library(splines); library(sandwich); library(emmeans); library(car); library(mgcv) })
read <- function(path) read.csv(file.path(commandArgs(TRUE)[1], path), stringsAsFactors = TRUE)
tight <- glm.control(epsilon = 1e-14, maxit = 100)
out <- list()

births <- read("genmod/tests/results/stata_lbw_glm.csv")
births$lwt[c(5, 60, 150)] <- NA
births$w <- 1 + births$ftv %% 3
births$smoke <- factor(births$smoke)
risk <- glm(low ~ smoke * race + ns(age, df = 3) + log(lwt) + smoke:lwt, binomial, na.omit(births), control = tight)
grid <- emmeans(ref_grid(risk, counterfactuals = "smoke", data = na.omit(births)), "smoke", weights = "proportional")
out$emmeans <- summary(grid)[, 2:3]
out$emmeans_difference <- summary(contrast(grid, "revpairwise"))[, c("estimate", "SE", "p.value")]

# The mean prediction by predict(), and its gradient in the coefficients by differences.
mean_at <- function(model, rows, at, weights) function(coef) {
  model$coefficients <- coef
  for (name in names(at)) rows[[name]] <- if (is.function(at[[name]])) at[[name]](rows[[name]]) else at[[name]]
  weighted.mean(suppressWarnings(predict(model, rows, type = "response")), weights)
}
delta <- function(model, value, cov = vcov(model)) {
  steps <- diag(1e-5 * sqrt(diag(vcov(model))))
  gradient <- apply(steps, 1, function(h) (value(coef(model) + h) - value(coef(model) - h)) / (2 * sum(h)))
  c(value(coef(model)), sqrt(drop(gradient %*% cov %*% gradient)))
}
slope <- function(model, rows, name, weights, h) {
  ends <- lapply(c(-h, h), function(by) mean_at(model, rows, setNames(list(function(x) x + by), name), weights))
  function(coef) (ends[[2]](coef) - ends[[1]](coef)) / (2 * h)
}
used <- na.omit(births)
weighted <- update(risk, weights = w)
at <- function(..., rows = used) mean_at(weighted, rows, list(...), rows$w)
level <- function(name, value) setNames(list(factor(value, levels(used[[name]]))), name)
between <- function(name, a, b, f) {
  ends <- lapply(c(a, b), function(value) mean_at(weighted, used, level(name, value), used$w))
  function(coef) f(ends[[1]](coef), ends[[2]](coef))
}
out$at_age_and_weight <- t(mapply(function(a, l) delta(weighted, at(age = a, lwt = l)), c(20, 20, 30, 30), c(100, 150)))
out$by_race <- t(sapply(split(used, used$race), function(rows) delta(weighted, at(age = 25, rows = rows))))
out$robust_ratio <- delta(weighted, between("smoke", "1", "0", `/`), vcovHC(weighted, "HC3"))
out$effects <- rbind(
  delta(weighted, between("smoke", "1", "0", `-`)),
  delta(weighted, between("race", "other", "black", `-`)), delta(weighted, between("race", "white", "black", `-`)),
  delta(weighted, slope(weighted, used, "age", used$w, 1e-3)), delta(weighted, slope(weighted, used, "lwt", used$w, 1e-2))
)
out$dfbeta <- list(names = names(coef(weighted)), values = dfbeta(weighted)[1:8, ])

ships <- read("discrete/tests/results/ships.csv")
ships <- ships[!is.na(ships$service) & ships$service > 0, ]
damage <- glm(accident ~ factor(ship) + poly(yr_con, 2) + op_75_79 + offset(log(service)), quasipoisson, ships, control = tight)
ones <- rep(1, nrow(ships))
out$ship_counts <- t(sapply(0:1, function(v) delta(damage, mean_at(damage, ships, list(op_75_79 = v), ones))))
out$ship_rate <- delta(damage, mean_at(damage, ships, list(service = 1000), ones))
out$ship_slope <- delta(damage, slope(damage, ships, "yr_con", ones, 1e-3))
steps <- lapply(list(. ~ op_75_79 + offset(log(service)), . ~ . - poly(yr_con, 2)), function(f) update(damage, f))
out$anova <- as.matrix(anova(steps[[1]], steps[[2]], damage, test = "F"))[2:3, c("Df", "Deviance", "F", "Pr(>F)")]

# ptl = ht and lwt = -0.01, as a smaller model with an offset.
large <- glm(low ~ ptl + ht + lwt + age, binomial("probit"), used, weights = w, control = tight)
small <- glm(low ~ I(ptl + ht) + age + offset(-0.01 * lwt), binomial("probit"), used, weights = w, control = tight)
out$restricted <- summary(small)$coefficients[, 1:2]
out$hypothesis <- list(
  lr = deviance(small) - deviance(large),
  score = drop({
    x <- model.matrix(large); u <- crossprod(x, small$weights * small$residuals)
    crossprod(u, solve(crossprod(x, x * small$weights), u))
  }),
  wald = linearHypothesis(large, c("ptl = ht", "lwt = -0.01"))$Chisq[2]
)

firms <- read("datasets/grunfeld/grunfeld.csv")[-c(3, 40, 41, 177), ]
firms$era <- (firms$year + as.integer(firms$firm)) %% 6
panel <- glm(invest ~ log(value) + log(capital), Gamma("log"), firms, weights = 1 + era, control = tight)
for (type in c("HC0", "HC1")) {
  out[[paste0("two_way_", type)]] <- vcovCL(panel, firms[c("firm", "year")], type = type)
  out[[paste0("three_way_", type)]] <- vcovCL(panel, firms[c("firm", "year", "era")], type = type)
}

points <- expand.grid(y = c(0, 1e-6, 0.03, 1, 40, 2500), phi = c(0.02, 1, 300), p = c(1.02, 1.2, 1.5, 1.8, 1.98))
points$mu <- 0.9 * points$y + 0.2
points$log_density <- mapply(function(y, mu, p, phi) ldTweedie(y, mu, p, phi)[1], points$y, points$mu, points$p, points$phi)
out$densities <- points
survey <- read("datasets/fair/fair.csv")[seq(1, 6366, 5), ]
power <- gam(affairs ~ rate_marriage + age + religious, tw(), survey, method = "ML",
             control = gam.control(epsilon = 1e-12, newton = list(conv.tol = 1e-10)))
out$power <- list(power = power$family$getTheta(TRUE), coef = coef(power), log_likelihood = -unname(power$gcv.ubre))
survey$w <- survey$educ / 10
profile <- function(p) {
  mu <- fitted(glm(affairs ~ rate_marriage + age + religious, statmod::tweedie(p, 0), survey, weights = w, control = tight))
  total <- function(s) sum(sapply(split(seq_along(mu), survey$w), function(i) {
    sum(ldTweedie(survey$affairs[i], mu[i], p, exp(s) / survey$w[i[1]])[, 1])
  }))
  optimize(total, c(-2, 4), maximum = TRUE, tol = 1e-8)$objective
}
out$weighted_power <- c(optimize(profile, c(1.2, 1.8), maximum = TRUE, tol = 1e-7), at_1.3 = profile(1.3))
writeLines(jsonlite::toJSON(out, digits = I(13), auto_unbox = TRUE, dataframe = "values"), "after_the_fit.json")
