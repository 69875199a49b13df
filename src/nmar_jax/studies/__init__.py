"""Monte Carlo studies: scenarios, and their replicates as one batched computation."""
