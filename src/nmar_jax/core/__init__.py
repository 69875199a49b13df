"""Arrays in, arrays out: links, solvers, and the contract that every model fulfils."""
