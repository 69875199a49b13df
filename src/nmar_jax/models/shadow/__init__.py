"""Methods that model the outcome among respondents, and reach the nonrespondents through a logistic odds ratio."""
