"""The likelihood of three or more classes, which gives each row several predictors."""
