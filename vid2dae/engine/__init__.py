"""One system, one fitter, one model of error, one score and one verdict, for every domain."""
