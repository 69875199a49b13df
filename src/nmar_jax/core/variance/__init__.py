"""Linearised variances: each unit's influence, summed as the sampling design says."""
