"""This package reads and writes files. A misread is a wrong estimate, so what is ambiguous is refused or reported."""
