"""Pictures for particular kinds of problem: the residuals of a fit, and the worst cases of a `for_all`."""
