"""Results as JSON, HTML, Markdown and LaTeX."""
