"""The core takes arrays and gives arrays: it has the links, the solvers, and the contract that every model fulfils."""
