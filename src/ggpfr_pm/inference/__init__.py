"""Arrays in, arrays out: the approximations and the optimiser. No pandas, PyMC or ArviZ."""
