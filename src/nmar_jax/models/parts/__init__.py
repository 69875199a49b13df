"""What several methods share: their terms, their common equations, and the causes of a failed fit."""
