# The model of `lagbench bench commands`, as a user of the package dlnm would fit it.
library(dlnm)
library(splines)
days <- read.csv("table.csv")
days$date <- as.Date(days$date)
trend_df <- as.integer(commandArgs(trailingOnly = TRUE))
basis <- crossbasis(
  days$x,
  lag = 21,
  argvar = list(fun = "bs", degree = 2, knots = quantile(days$x, c(0.1, 0.75, 0.9))),
  arglag = list(knots = logknots(21, 3))
)
model <- glm(y ~ basis + ns(as.numeric(date), trend_df) + weekdays(date), quasipoisson, days)
effects <- crosspred(basis, model, cen = 20)
write.csv(cbind(effects$allfit, effects$allse, effects$matfit, effects$matse), "effects.csv")
