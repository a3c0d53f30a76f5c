"""`gp(x1, …, xk)`: one function of many columns that all curves share."""
