"""Fits that draw from a posterior and pool their imputations."""
