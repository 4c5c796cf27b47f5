"""Given a few drivers the names are independent: the drivers, their cases, each name's marginal."""
