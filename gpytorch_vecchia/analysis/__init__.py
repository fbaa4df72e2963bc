"""What a user does with a model: fitting it, the posterior of its parameters, and tables, totals and pictures."""
