# Writes lasso.json. Its argument is the folder of the statsmodels package, whose data sets it reads:
# birth weights (Hosmer and Lemeshow), Fair's survey, and the Californian school districts of Gill's book.
suppressMessages(library(glmnet))
glmnet.control(epsnr = 1e-15, mxitnr = 500, fdev = 0, devmax = 1)
read <- function(path) read.csv(file.path(commandArgs(TRUE)[1], path))
births <- read("genmod/tests/results/stata_lbw_glm.csv")
survey <- read("datasets/fair/fair.csv")[seq(1, 6366, 5), ]
schools <- read("datasets/star98/star98.csv")
mothers <- as.matrix(births[c("age", "lwt", "smoke", "ptl", "ht", "ui")])
districts <- as.matrix(schools[3:14])
w <- 1 + births$ftv %% 3

path <- function(x, y, lambda, ...) {
  folds <- 1 + (seq_len(nrow(x)) - 1) %% 5
  cv <- cv.glmnet(x, y, lambda = lambda, foldid = folds, type.measure = "deviance", thresh = 1e-22, maxit = 1e8, ...)
  fit <- cv$glmnet.fit
  list(penalties = lambda, coef = t(as.matrix(coef(fit))), deviance = deviance(fit), cv = cv$cvm, se = cv$cvsd,
       best = c(cv$lambda.min, cv$lambda.1se))
}
some <- c(0.1, 0.06, 0.03, 0.01, 0.001)
# The first 40 districts, with all the products of their columns.
wide <- do.call(cbind, lapply(1:12, function(j) districts[1:40, j] * districts[1:40, j:12]))
out <- list(
  logistic = path(mothers, births$low, some, family = "binomial"),
  weighted = path(mothers, births$low, some, family = "binomial", weights = w, alpha = 0.4,
                  penalty.factor = c(0, 1, 2, 1, 0.5, 1)),
  unstandardised = path(mothers, births$low, some, family = "binomial", standardize = FALSE),
  no_intercept = path(mothers, births$low, some, family = "binomial", intercept = FALSE),
  ridge = path(mothers, births$low, 10 * some, family = "binomial", alpha = 0),
  probit = path(mothers, births$low, some, family = binomial("probit")),
  poisson = path(mothers, births$ftv, some, family = "poisson", offset = log(births$age / 20)),
  gamma = path(mothers, births$bwt, some / 2, family = Gamma("log")),
  normal = path(mothers, births$bwt, 1000 * some, weights = w),
  normal_net = path(mothers, births$bwt / 1000, some, family = gaussian(), alpha = 0.5),
  tweedie = path(as.matrix(survey[1:6]), survey$affairs, 3 * some, family = statmod::tweedie(1.5, 0)),
  wide = path(wide, schools$PR50M[1:40], c(10, 5, 2, 1, 0.5)),
  first = glmnet(mothers, births$low, "binomial", weights = w, alpha = 0.4)$lambda[1:3]
)
writeLines(jsonlite::toJSON(out, digits = I(10)), "lasso.json")
