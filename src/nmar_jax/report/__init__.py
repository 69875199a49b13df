"""This package writes results as JSON, HTML, Markdown and LaTeX."""
