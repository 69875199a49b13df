"""Laws for an outcome, links for the chance of responding, and integrals over them."""
