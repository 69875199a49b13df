"""Hinde and Chambers' selection-model imputation within strata."""
